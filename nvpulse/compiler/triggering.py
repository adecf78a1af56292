"""Sharing a shot between a master for laser and gates, and a triggered instrument."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from nvpulse.compiler.layout import Clocking, CompiledShot
from nvpulse.compiler.program import Program
from nvpulse.compiler.routing import with_polarity
from nvpulse.compiler.schema.wiring import Wiring
from nvpulse.errors import LimitError, Violation
from nvpulse.timeline import Block, Timeline
from nvpulse.units import format_time


def split_at_trigger(
    program: Program, slave: Clocking
) -> tuple[tuple[Timeline, ...], tuple[Timeline, ...]]:
    """Each shot's microwave burst, and each shot's laser, gates and trigger.

    A burst starts one trigger delay after the trigger, and ends within the readout, in good time
    for the next. It begins and ends idle, because some instruments hold its first or last sample
    while they wait.
    """
    roles = program.settings.wiring.microwave_roles
    bursts, masters = [], []
    late = overrun = 0
    margin = _offset_margin(program)
    for shot, output in zip(program.shots, program.outputs, strict=True):
        master, edge = _with_trigger(shot, output, program.settings.wiring, program.delays["laser"])
        microwave = output.select(*roles)
        start = edge + program.delays["trigger"]
        quiet_head, quiet_tail = (ticks - margin for ticks in _quiet_ticks(microwave))
        needed = max(microwave.length - quiet_tail + 1 - start, slave.shortest)
        stop = start + -(-needed // slave.granule) * slave.granule
        late, overrun = max(late, start + 1 - quiet_head), max(overrun, stop - microwave.length)
        masters.append(master)
        bursts.append(microwave.cut(start, min(stop, microwave.length)))
    if violations := list(_misfits(program, late, overrun)):
        raise LimitError(violations)
    return tuple(bursts), tuple(masters)


def _offset_margin(program: Program) -> int:
    """Only a burst nulls the mixer's offsets, so it must last while the switch is open there."""
    mixer = program.settings.calibration.mixer
    delays = [program.delays[role] for role in program.settings.wiring.microwave_roles]
    return max(delays) - min(delays) if mixer.offset_i or mixer.offset_q else 0


def _with_trigger(
    shot: CompiledShot, output: Timeline, wiring: Wiring, laser_delay: int
) -> tuple[Timeline, int]:
    """Laser, gates and trigger, and the tick at which the trigger rises.

    The trigger adds no edge. It is a copy of the polarising laser pulse or, where there is none,
    lasts from the start of the shot to the laser's next edge.
    """
    if polarize := shot.sections["polarize"]:
        rise, fall = (tick - laser_delay for tick in polarize[0])
    else:
        rise = shot.sections["shot"][0][0]
        fall = min(t - laser_delay for t in shot.sections["readout"][0] if t - laser_delay > rise)
    lines = output.select(*wiring.shot_roles).window()
    edges = np.union1d(lines.edges, [rise, fall])
    trigger = Block(np.diff(edges), ((rise <= edges) & (edges < fall))[None, :-1].astype(float))
    levels = [lines.levels_at(edges[:-1]), with_polarity(trigger, ("trigger",), wiring).levels]
    block = Block.of(trigger.ticks, np.vstack(levels))
    return Timeline(output.tick, (*wiring.shot_roles, "trigger"), (block,)), rise


def _quiet_ticks(microwave: Timeline) -> tuple[int, int]:
    """How long the lines stay idle at the start and at the end, at least."""
    first, last = microwave.root.body[0], microwave.root.body[-1]
    assert isinstance(first, Block) and isinstance(last, Block)
    return int(first.ticks[0]), int(last.ticks[-1])


def _misfits(program: Program, late: int, overrun: int) -> Iterator[Violation]:
    """`late` and `overrun` are the ticks by which the worst burst misses its shot at either end."""
    settings = program.settings
    for key, problem, ticks in (
        ("settle", "the microwaves are due before the trigger delay is over", late),
        ("rest", "the shortest burst outlasts the shot", overrun),
    ):
        if ticks > 0:
            least = format_time(_lengthened(program, key, ticks), 10)
            yield Violation(f"shot.{key}", "trigger", problem, f"Raise it to {least} or more")
    mixer = settings.calibration.mixer
    if (mixer.offset_i or mixer.offset_q) and settings.wiring.switch is None:
        yield Violation(
            "calibration.mixer",
            "trigger",
            "I and Q rest at 0 V between bursts, where the mixer's offsets would leak",
            "Wire a `switch`, or null the offsets outside the instrument",
        )


def _lengthened(program: Program, key: str, ticks: int) -> Fraction:
    """A shot time that plays at least `ticks` longer, and that the master's grid leaves alone."""
    settings = program.settings
    played = [each.played for each in program.roundings if each.what == f"shot.{key}"]
    wanted = max(played, default=getattr(settings.shot, key)) + ticks * settings.tick
    sections = program.shots[0].sections
    if key == "settle" and not sections["polarize"]:
        # A longer settle first takes over the dark time that the delays have put before it.
        wanted += (sections["settle"][0][0] - sections["shot"][0][0]) * settings.tick
    lines = program.outputs[0].select(*settings.wiring.shot_roles)
    step = math.gcd(*lines.window().ticks.tolist())
    return math.ceil(wanted / (step * settings.tick)) * step * settings.tick
