"""Cutting what reaches the diamond into shots: the laser polarises, and the gates read."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from nvpulse.simulators.analog import without_noise
from nvpulse.simulators.line import Arrival, Span
from nvpulse.simulators.spins.drive import Drive, Loop, Run, Segment
from nvpulse.timeline import Block, Item, tidy

_SHARED_FROM = 8
"""A block of this many runs becomes one unit, whose propagator the engines reuse."""

Window = tuple[float, float]


@dataclass(frozen=True)
class Readout:
    """A laser pulse with a signal gate in it, and the `run` since the laser pulse before.

    The gates are (start, stop) in seconds after the laser comes on. `reference` is None if no
    reference gate opens during that laser pulse.
    """

    run: Run
    signal: Window
    reference: Window | None


def readings(arrival: Arrival, *, detuning: float = 0.0) -> list[Readout]:
    """One reading for each signal gate that opens in the light, after an earlier laser pulse."""
    tick = float(arrival.drive.tick)
    lasers, references = arrival.spans["laser"], arrival.spans["reference"]
    rises = [start for start, _ in lasers]

    @cache
    def segments(block: Block) -> Drive:
        block = without_noise(block, arrival.resolution)
        durations = block.ticks * tick
        angles = 2 * math.pi * np.hypot(*block.levels) * durations
        phases = np.arctan2(block.levels[1], block.levels[0]) % (2 * math.pi)
        return tuple(map(Segment, durations.tolist(), angles.tolist(), phases.tolist()))

    def drive(items: Iterable[Item]) -> Drive:
        steps: list[Segment | Loop] = []
        for item in tidy(items):
            if isinstance(item, Block):
                flat = segments(item)
                steps += flat if len(flat) < _SHARED_FROM else [Loop(flat, 1)]
            else:
                only = item.body[0]
                is_flat = len(item.body) == 1 and isinstance(only, Block)
                steps.append(Loop(segments(only) if is_flat else drive(item.body), item.count))
        return tuple(steps)

    def since(span: Span, origin: int) -> Window:
        return (span[0] - origin) * tick, (span[1] - origin) * tick

    found = []
    for gate in arrival.spans["signal"]:
        index = bisect_right(rises, gate[0]) - 1
        if index < 1 or gate[0] >= lasers[index][1]:
            continue
        on, off = lasers[index]
        dark = arrival.drive.cut(max(lasers[index - 1][1], 0), min(on, arrival.drive.length))
        later = references[bisect_left(references, (on, on)) :][:1]
        reference = since(later[0], on) if later and later[0][0] < off else None
        found.append(Readout(Run(drive(dark.items), detuning=detuning), since(gate, on), reference))
    return found
