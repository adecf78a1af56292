"""From instruments' ports to the diamond: triggers, delays, mixer, switches and amplifier."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial

import numpy as np

from nvpulse.errors import InstrumentError
from nvpulse.simulators.analog import compressed, demodulated, rise_kernel, smoothed
from nvpulse.simulators.instruments import Playback
from nvpulse.timeline import Block, Item, Timeline, delayed, map_local, map_periodic

Span = tuple[int, int]

_OPTICAL = ("laser", "signal", "reference")
_PHASE_LINES = {"plus_x": 1, "plus_y": 1j, "minus_x": -1, "minus_y": -1j}


@dataclass(frozen=True)
class SignalPath:
    """The physical path. `ports` gives (instrument, port) for each role of the wiring.

    `delays` count from the microwave's own, in seconds; that of `trigger` is the time from the
    edge to the first sample. `rabi` is the Rabi frequency in Hz for 1 V on I and Q, or for an
    open phase switch. `compression` is the level on I and Q at which the amplifier loses 1 dB.
    """

    ports: Mapping[str, tuple[str, str]]
    delays: Mapping[str, Fraction]
    sample_time: Fraction
    rabi: float
    intermediate_frequency: Fraction = Fraction(0)
    offset: tuple[float, float] = (0.0, 0.0)
    gain: float = 1.0
    skew: float = 0.0
    rise_time: float = 0.0
    dac_bits: int | None = None
    compression: float | None = None


@dataclass(frozen=True)
class Arrival:
    """One pass of the program at the diamond, in ticks of `drive`.

    `drive` is the Rabi frequency along x and y in Hz, good to `resolution`. `spans` says when
    laser, signal gate and reference gate are on.
    """

    drive: Timeline
    spans: Mapping[str, list[Span]]
    endless: bool
    resolution: float


def transmit(playbacks: Mapping[str, Playback | None], line: SignalPath) -> Arrival:
    """What reaches the diamond while each instrument plays as given."""
    playing = {name: playback for name, playback in playbacks.items() if playback}
    master = playing.get(line.ports["laser"][0])
    if len(playing) < len(playbacks) or master is None or master.bursts[0] is None:
        raise InstrumentError("An instrument of the bench is stopped, or waits for a trigger.")
    ticks = [burst.tick for p in playing.values() for burst in p.bursts if burst]
    tick = _common_divisor([*ticks, line.sample_time, *line.delays.values()])
    lead = master.bursts[0].refined(tick)
    delays = {role: int(delay / tick) for role, delay in line.delays.items()}

    def spans(role: str) -> list[Span]:
        return [
            (a + delays[role], b + delays[role]) for a, b in lead.high_spans(line.ports[role][1])
        ]

    roles = tuple(role for role in line.ports if role not in (*_OPTICAL, "trigger"))
    source = playing[line.ports[roles[0]][0]]
    ports = lead
    if source is not master:
        ports = _triggered(source, spans("trigger"), delays["trigger"], lead)
    wired = replace(ports.select(*(line.ports[role][1] for role in roles)), channels=roles)
    resolution = line.rabi * (2 * source.resolution * max(line.gain, 1) if "i" in roles else 0)
    endless = len(master.bursts) == 1 and all(p.endless for p in playing.values())
    drive = _drive(wired, [delays[role] for role in roles], line, source.full_scale)
    return Arrival(drive, {role: spans(role) for role in _OPTICAL}, endless, resolution)


def _common_divisor(times: list[Fraction]) -> Fraction:
    denominator = math.lcm(*(time.denominator for time in times))
    return Fraction(math.gcd(*(int(time * denominator) for time in times)), denominator)


def _triggered(slave: Playback, triggers: list[Span], latency: int, lead: Timeline) -> Timeline:
    """Each burst from its trigger on. A trigger that comes while a burst plays is missed."""
    free, *waiting = (burst and burst.refined(lead.tick) for burst in slave.bursts)
    channels = next(burst.channels for burst in (free, *waiting) if burst)
    items: list[Item] = list(free.items) if free else []
    now = free.length if free else 0
    for start, _ in triggers:
        if start - latency >= now and waiting and (burst := waiting.pop(0)):
            items += [Block.constant(start - now, np.zeros(len(channels))), *burst.items]
            now = start + burst.length
    items.append(Block.constant(max(lead.length - now, 0), np.zeros(len(channels))))
    # Bursts that no trigger reached would shift every later pass; let them show as extra time.
    items += [item for burst in waiting if burst for item in burst.items]
    return Timeline(lead.tick, channels, tuple(items))


def _drive(wired: Timeline, delays: list[int], line: SignalPath, full_scale: float) -> Timeline:
    kernel = rise_kernel(line.rise_time / float(wired.tick))

    def microwave(block: Block) -> Block:
        if any(delays):
            block = delayed(block, delays)
        if "i" not in wired.channels:
            return _amplified(smoothed(_switched(block, wired.channels), kernel, 2), line)
        if line.dac_bits:
            step = full_scale / (2 ** (line.dac_bits - 1) - 1)
            block = Block.of(
                block.ticks, [*step * np.rint(block.levels[:2] / step), *block.levels[2:]]
            )
        return _amplified(_mixed(smoothed(block, kernel, 2), line), line)

    reach = max(map(abs, delays)) + len(kernel) // 2
    drive = replace(map_local(wired, microwave, reach), channels=("x", "y"))
    if not line.intermediate_frequency:
        return drive
    hold = int(line.sample_time / wired.tick)
    turns = line.intermediate_frequency * line.sample_time
    lock_in = cache(partial(demodulated, turns=turns, hold=hold))
    return map_periodic(drive, lock_in, turns.denominator * hold)


def _mixed(block: Block, line: SignalPath) -> Block:
    i, q, *switch = block.levels
    quadrature = line.gain * np.exp(1j * math.radians(90 + line.skew))
    field = (i + line.offset[0] + quadrature * (q + line.offset[1])) * (switch[0] if switch else 1)
    field = np.round(field, 12)  # keeps cos(90°) from splitting equal levels
    return Block.of(block.ticks, [field.real, field.imag])


def _switched(block: Block, roles: tuple[str, ...]) -> Block:
    level = dict(zip(roles, block.levels, strict=True))
    if "phase_90" in level:
        field = np.where(level["phase_90"], 1j, 1) * np.where(level["phase_180"], -1, 1)
    else:
        field = np.sum([level[role] * phase for role, phase in _PHASE_LINES.items()], axis=0)
    field = field * level.get("switch", 1)
    return Block.of(block.ticks, [field.real, field.imag])


def _amplified(block: Block, line: SignalPath) -> Block:
    levels = compressed(block.levels, line.compression) if line.compression else block.levels
    return Block.of(block.ticks, line.rabi * levels)
