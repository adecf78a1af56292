"""Shots as timelines: what the diamond should see, and what each output must put out."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np

from nvpulse.compiler.grid import GridTiming, Rounding, nearest_ticks, round_to_grid
from nvpulse.compiler.limits import check_bench_limits, switched_power
from nvpulse.compiler.modulation import carrier_period, check_carrier
from nvpulse.compiler.render import render_cycle
from nvpulse.compiler.routing import Router
from nvpulse.compiler.settings import OPTICAL_ROLES, Settings
from nvpulse.compiler.shots import Play, Shot
from nvpulse.errors import InputError, LimitError, Violation
from nvpulse.sequences import Pulse, TimedSequence
from nvpulse.theory.targets import retarget
from nvpulse.timeline import Block, Item, Timeline, repeated
from nvpulse.units import format_time

CHANNELS = ("x", "y", *OPTICAL_ROLES)
"""Of an intended timeline: the Rabi frequency in Hz, and the digital lines at the diamond."""


@dataclass(frozen=True)
class Clocking:
    """What the instruments ask of a shot, in ticks.

    A shot is a multiple of `granule` and at least `shortest`. Laser and gate edges fall on
    multiples of `edge`. The outputs cannot stay as they are for less than `level`.
    """

    granule: int = 1
    shortest: int = 1
    edge: int = 1
    level: int = 1


@dataclass(frozen=True)
class CompiledShot:
    """One shot, with its parts as rounded. They begin `microwave_start` ticks into it."""

    label: str
    parts: tuple[Play, ...]
    microwave_start: int
    intended: Timeline

    def describe(self, tick: int) -> str:
        """What is meant to happen `tick` ticks into the shot."""
        time = (tick - self.microwave_start) * self.intended.tick
        if time < 0:
            return "before the microwaves"
        for part in self.parts:
            cycle, within = divmod(time, part.timed.cycle_time)
            if cycle < part.cycles:
                count = (
                    f" cycle {cycle + 1} of {part.cycles}" if len(part.timed.durations) > 1 else ""
                )
                return f"{part.timed.name}{count}, {_step_at(part.timed, within)}"
            time -= part.cycles * part.timed.cycle_time
        return "after the microwaves"


@dataclass(frozen=True)
class Program:
    """Shots that play in turn, over and over.

    `outputs[k]` is shot k with one channel for each wired role, in volts or as 0 and 1, sent
    early by each wire's delay. `delays` are those, in ticks after the microwave's own. The source
    must be at `power` dBm. `violations` are the bench's limits that the program breaks.
    """

    settings: Settings
    shots: tuple[CompiledShot, ...]
    outputs: tuple[Timeline, ...]
    delays: dict[str, int]
    power: float
    roundings: tuple[Rounding, ...]
    violations: tuple[Violation, ...]

    @cached_property
    def intended(self) -> Timeline:
        return Timeline.chain([shot.intended for shot in self.shots])

    def describe(self, tick: int) -> str:
        """Which shot, cycle and pulse a tick of the whole program belongs to."""
        starts = [0, *accumulate(shot.intended.length for shot in self.shots)]
        index = min(bisect_right(starts, tick), len(self.shots)) - 1
        shot, offset = self.shots[index], tick - starts[index]
        return (
            f"shot {index + 1} ({shot.label}), {format_time(offset * self.settings.tick, 9)} in: "
            f"{shot.describe(offset)}"
        )


def on_grid(timed: TimedSequence, settings: Settings) -> GridTiming:
    """A cycle as this bench plays it: in its pulse shape, on its clock."""
    shape = settings.shape.to_shape()
    if timed.shape.is_square and not shape.is_square:
        timed = retarget(replace(timed, shape=shape))
    # Switches cannot make a π pulse stronger, only longer.
    stretch = Fraction(1) if settings.wiring.is_analog else settings.calibration.pi_excess
    return round_to_grid(timed, settings.tick, pi_stretch=stretch)


def compile_shots(
    shots: Iterable[Shot], settings: Settings, clocking: Clocking | None = None
) -> Program:
    """Lay out `shots` on the bench's grid. Only the dark time after the microwaves is padded."""
    layout = _Layout(settings, clocking or Clocking())
    compiled = tuple(layout.compile(shot) for shot in shots)
    if not compiled:
        raise InputError("There is nothing to play. Give at least one shot.")
    if blocking := list(check_carrier((p for shot in compiled for p in shot.parts), settings)):
        raise LimitError(blocking)
    cycles = [timing.timed for timing, _ in layout.cycles.values()]
    power, violations = switched_power(cycles, settings)
    outputs = tuple(layout.router.route(shot.intended) for shot in compiled)
    violations += check_bench_limits(
        cycles, [shot.intended for shot in compiled], outputs, settings
    )
    return Program(
        settings,
        compiled,
        outputs,
        layout.router.delays,
        power,
        tuple(layout.roundings),
        tuple(violations),
    )


class _Layout:
    """Turns shots into intended timelines, sharing the work on equal cycles."""

    def __init__(self, settings: Settings, clocking: Clocking) -> None:
        self.settings = settings
        self.clocking = clocking
        self.roundings: dict[Rounding, None] = {}
        self.cycles: dict[int, tuple[GridTiming, Block]] = {}
        self._kept_alive: list[TimedSequence] = []  # so that no id in `cycles` is used again
        self.times = {
            name: self._ticks(f"shot.{name}", getattr(settings.shot, name), clocking.edge)
            for name in type(settings.shot).model_fields
        }
        if self.times["readout"] < 2 * self.times["gate"]:
            least = format_time(2 * self.times["gate"] * settings.tick, 10)
            problem, remedy = "on the grid, its two gates overlap", f"Make it at least {least}"
            raise LimitError([Violation("shot.readout", "minimum length", problem, remedy)])
        self.router = Router(settings, self._ticks, clocking.edge)
        self.granule = math.lcm(clocking.granule, clocking.edge, carrier_period(settings))
        # Dark time at both ends keeps early and late edges inside their own shot.
        is_laser_held_back = self.router.delays["laser"] < 0  # it then needs an edge to delay
        self.lead = _round_up(max(self.router.earliest, int(is_laser_held_back)), clocking.edge)
        if 0 < self.lead - self.router.delays["laser"] < clocking.level:
            self.lead = _round_up(self.router.delays["laser"] + clocking.level, clocking.edge)
        self.trail = _round_up(self.router.latest, clocking.edge)

    def compile(self, shot: Shot) -> CompiledShot:
        times = self.times
        head = _optical(
            (self.lead, 0, 0, 0), (times["polarize"], 1, 0, 0), (times["settle"], 0, 0, 0)
        )
        items: list[Item] = [head]
        parts = []
        for part in shot.parts:
            timing, block = self._cycle(part.timed)
            parts.append(Play(timing.timed, part.cycles))
            items += repeated([block], part.cycles)
        played = sum(item.length for item in items)
        wait = _round_up(played + times["wait"], self.clocking.edge) - played
        lit = played + wait + times["readout"] + self.trail
        rest = _round_up(max(lit + times["rest"], self.clocking.shortest), self.granule) - lit
        for name, ticks in (("wait", wait), ("rest", rest)):
            if ticks != times[name]:
                requested = getattr(self.settings.shot, name)
                self._note(Rounding(f"shot.{name}", requested, ticks * self.settings.tick))
        tail = _optical(
            (wait, 0, 0, 0),
            (times["gate"], 1, 1, 0),
            (times["readout"] - 2 * times["gate"], 1, 0, 0),
            (times["gate"], 1, 0, 1),
            (rest + self.trail, 0, 0, 0),
        )
        intended = Timeline(self.settings.tick, CHANNELS, (*items, tail))
        return CompiledShot(shot.label, tuple(parts), head.length, intended)

    def _cycle(self, timed: TimedSequence) -> tuple[GridTiming, Block]:
        if id(timed) not in self.cycles:
            timing = on_grid(timed, self.settings)
            analog = self.settings.wiring.is_analog
            gain = float(self.settings.calibration.pi_excess) if analog else 1.0
            drive = render_cycle(timing.timed, self.settings.tick, pi_gain=gain)
            levels = drive.levels
            if not analog and levels.any():
                # A switched drive has one strength, whatever a pulse's length.
                strength = np.hypot(*levels)
                levels = levels / np.where(strength, strength, 1) / float(4 * timing.timed.t90)
            dark = np.zeros((len(OPTICAL_ROLES), len(drive.ticks)))
            self.cycles[id(timed)] = timing, Block.of(drive.ticks, np.vstack([levels, dark]))
            self._kept_alive.append(timed)
            for rounding in timing.roundings:
                self._note(rounding)
        return self.cycles[id(timed)]

    def _ticks(self, what: str, duration: Fraction, step: int = 1) -> int:
        tick = self.settings.tick
        ticks = nearest_ticks(duration, step * tick) * step
        if duration and not ticks and what.startswith("shot."):
            problem = f"{format_time(duration)} is less than half a tick"
            remedy = f"Make it at least {format_time(step * tick)}"
            raise LimitError([Violation(what, "minimum length", problem, remedy)])
        self._note(Rounding(what, duration, ticks * tick))
        return ticks

    def _note(self, rounding: Rounding) -> None:
        if rounding.requested != rounding.played:
            self.roundings[rounding] = None


@lru_cache(maxsize=256)
def _optical(*runs: tuple[int, int, int, int]) -> Block:
    """From (ticks, laser, signal, reference), with the microwaves off."""
    return Block.of([run[0] for run in runs], np.array([(0, 0, *run[1:]) for run in runs]).T)


def _round_up(ticks: int, step: int) -> int:
    return -(-ticks // step) * step


def _step_at(timed: TimedSequence, time: Fraction) -> str:
    pulses = 0
    for step, duration in timed.timed_steps():
        pulses += isinstance(step, Pulse)
        if time < duration:
            break
        time -= duration
    if isinstance(step, Pulse):
        return f"pulse {pulses} ({step})"
    return f"the gap after pulse {pulses}" if pulses else "the first gap"
