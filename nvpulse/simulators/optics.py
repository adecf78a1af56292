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
    """A shot's windows, the laser pulse that they read, and the `run` since the pulse before.

    `laser` is (on, off) in seconds from the start of the pass. The windows are (start, stop) in
    seconds after it comes on, and need not lie in its light. `reference` is None if there is none.
    """

    run: Run
    signal: Window
    reference: Window | None
    laser: Window = (0.0, math.inf)


def readings(arrival: Arrival, *, detuning: float = 0.0) -> list[Readout]:
    """One for each signal window, with the laser pulse that is nearest to it."""
    tick = float(arrival.drive.tick)
    lasers = arrival.spans["laser"]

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
    for signal, reference in _windows(arrival) if lasers else ():
        index = _nearest(lasers, signal)
        on, off = lasers[index]
        polarized = max(lasers[index - 1][1], 0) if index else on
        dark = arrival.drive.cut(polarized, min(on, arrival.drive.length))
        run = Run(drive(dark.items), detuning=detuning)
        later = reference and since(reference, on)
        found.append(Readout(run, since(signal, on), later, since((on, off), 0)))
    return found


def _windows(arrival: Arrival) -> list[tuple[Span, Span | None]]:
    """Each signal window, with the reference window that comes before the next."""
    if (gates := arrival.spans.get("gate")) is None:
        signals, references = arrival.spans["signal"], arrival.spans.get("reference", [])
    elif arrival.has_references:
        signals, references = gates[::2], gates[1::2]
    else:
        signals, references = gates, []
    following = {bisect_right(signals, span) - 1: span for span in reversed(references)}
    return [(signal, following.get(index)) for index, signal in enumerate(signals)]


def _nearest(lasers: list[Span], window: Span) -> int:
    """The pulse that overlaps the window most, or else misses it by least."""
    after = bisect_left(lasers, window)
    return max(
        range(max(after - 1, 0), min(after + 1, len(lasers))),
        key=lambda k: (min(lasers[k][1], window[1]) - max(lasers[k][0], window[0]), k),
    )
