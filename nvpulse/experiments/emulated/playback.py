"""Whether what reached the diamond is what was meant, and where it first differs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from nvpulse.compiler import Program
from nvpulse.simulators.line import Arrival
from nvpulse.timeline import Timeline, first_difference
from nvpulse.units import format_frequency, format_time, nanoseconds

_FLOAT_NOISE = 1e-9


@dataclass(frozen=True)
class Mismatch:
    """The first fault on a `channel`, `time` seconds into the program."""

    channel: str
    time: float
    place: str
    problem: str

    def to_dict(self) -> dict[str, Any]:
        return {
            "channel": self.channel,
            "time_ns": nanoseconds(self.time),
            "place": self.place,
            "problem": self.problem,
        }

    def __str__(self) -> str:
        return f"{self.channel}: {self.problem}, in {self.place}."


@dataclass(frozen=True)
class LineEffect:
    """The drive at the diamond as a share of the intended: its total area, and its peak."""

    area: float
    peak: float


def find_mismatches(program: Program, arrival: Arrival) -> tuple[Mismatch, ...]:
    """The first difference on each channel, earliest first. Times must agree to the tick."""
    played = arrival.drive
    intended = program.intended.refined(played.tick)
    drive = intended.select("x", "y")
    faults = []
    tick = first_difference(drive, played, arrival.resolution + _FLOAT_NOISE * _peak(drive))
    if tick is not None and tick < min(drive.length, played.length):
        faults.append(
            (tick, "microwave", f"{_drive(played, tick)} instead of {_drive(drive, tick)}")
        )
    faults += _following_faults(program, arrival)
    for role in program.settings.wiring.shot_roles:
        edges = (
            [edge for span in spans for edge in span]
            for spans in (intended.high_spans(role), arrival.spans[role])
        )
        for number, (meant, seen) in enumerate(zip_longest(*edges)):
            if meant != seen:
                faults.append(_edge_fault(role, "off" if number % 2 else "on", meant, seen, played))
                break
    if extra := (played.length - drive.length) * played.tick:
        length = f"{format_time(abs(extra), 9)} too {'long' if extra > 0 else 'short'}"
        faults.append((min(drive.length, played.length), "program", f"one pass is {length}"))
    if not arrival.endless:
        faults.append((played.length, "program", "it does not return to its first shot"))
    scale = played.tick / program.settings.tick
    return tuple(
        Mismatch(
            channel, float(at * played.tick), program.describe(max(int(at * scale), 0)), problem
        )
        for at, channel, problem in sorted(faults, key=lambda fault: fault[0])
    )


def line_effect(intended: Timeline, played: Timeline) -> LineEffect | None:
    """None if there is no pulse to compare."""
    if not (peak := _peak(intended)):
        return None
    return LineEffect(_area(played) / _area(intended), _peak(played) / peak)


def _following_faults(program: Program, arrival: Arrival) -> Iterator[tuple[int, str, str]]:
    """A second switch that stays open leaves the drive as it is, so its own edges are compared."""
    for role in program.settings.wiring.following_roles:
        played = arrival.microwave_ports.select(role)
        meant = Timeline.chain(program.outputs).select(role).refined(played.tick)
        tick = first_difference(meant, played)
        if tick is not None and tick < min(meant.length, played.length):
            level = "high" if played.window(tick, tick + 1).levels[0, 0] else "low"
            yield tick, role, f"its port is {level} when it should not be"


def _edge_fault(
    role: str, edge: str, meant: int | None, seen: int | None, played: Timeline
) -> tuple[int, str, str]:
    if meant is None or seen is None:
        problem = f"it switches {edge} unasked" if meant is None else f"it never switches {edge}"
    else:
        shift = format_time(abs(seen - meant) * played.tick, 9)
        problem = f"it switches {edge} {shift} {'late' if seen > meant else 'early'}"
    return min(tick for tick in (meant, seen) if tick is not None), role, problem


def _drive(timeline: Timeline, tick: int) -> str:
    x, y = timeline.window(tick, tick + 1).levels[:, 0]
    if not (x or y):
        return "no drive"
    phase = round(math.degrees(math.atan2(y, x)), 4) % 360
    return f"{format_frequency(math.hypot(x, y))} at {phase:g}°"


def _peak(timeline: Timeline) -> float:
    blocks = {block for block, _ in timeline.blocks()}
    return max(float(np.hypot(*block.levels[:2]).max()) for block in blocks)


def _area(timeline: Timeline) -> float:
    ticks = sum(plays * float(np.hypot(*b.levels[:2]) @ b.ticks) for b, plays in timeline.blocks())
    return ticks * float(timeline.tick)
