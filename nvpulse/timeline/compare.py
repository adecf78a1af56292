"""Comparing two timelines tick for tick, at a cost that does not grow with loop counts."""

from bisect import bisect_right
from functools import cache
from itertools import product

import numpy as np

from nvpulse.timeline.structure import Block, Item, Repeat, Timeline


def first_difference(first: Timeline, second: Timeline, tolerance: float = 0.0) -> int | None:
    """The first tick at which any level differs by more than `tolerance`, or one timeline ends.

    None if they are the same signal, however their loops are laid out.
    """
    if first.tick != second.tick or first.channels != second.channels:
        raise ValueError("Only timelines with the same tick and channels can be compared.")

    @cache
    def compare(a: Block, b: Block) -> int | None:
        ticks = np.union1d(a.edges[:-1], b.edges[:-1])
        differs = ~(np.abs(a.levels_at(ticks) - b.levels_at(ticks)) <= tolerance).all(axis=0)
        return int(ticks[differs.argmax()]) if differs.any() else None

    def search(now: int, stop: int) -> int | None:
        while now < stop:
            a, a_offset, a_loops = _descend(first.root, now)
            b, b_offset, b_loops = _descend(second.root, now)
            # Two periodic signals that agree for the sum of their periods agree for as long
            # as both go on (Fine and Wilf, 1965).
            pairs = [
                *product(a_loops, b_loops),
                *product(a_loops, [_level_as_loop(b, b_offset, now)]),
                *product(b_loops, [_level_as_loop(a, a_offset, now)]),
            ]
            shortcuts = [
                (end, now + a_period + b_period)
                for (a_period, a_end), (b_period, b_end) in pairs
                if (end := min(a_end, b_end, stop)) > now + a_period + b_period
            ]
            if a_loops == b_loops != [] and min(a_loops[0][1], stop) > now + a_loops[0][0]:
                shortcuts = [(min(a_loops[0][1], stop), now + a_loops[0][0])]
            if shortcuts:
                end, proof = max(shortcuts)
                found = search(now, proof)
            else:
                span = min(a.length - a_offset, b.length - b_offset, stop - now)
                end = now + span
                found = compare(
                    a.window(a_offset, a_offset + span), b.window(b_offset, b_offset + span)
                )
                found = None if found is None else now + found
            if found is not None:
                return found
            now = end
        return None

    shared = min(first.length, second.length)
    found = search(0, shared)
    return shared if found is None and first.length != second.length else found


def _level_as_loop(block: Block, offset: int, now: int) -> tuple[int, int]:
    """A level repeats with a period of one tick, until its run ends."""
    return 1, now - offset + int(block.edges[block.edges.searchsorted(offset, side="right")])


def _descend(item: Item, tick: int) -> tuple[Block, int, list[tuple[int, int]]]:
    """The block at `tick`, the offset into it, and the (period, end) of the loops around it."""
    loops = []
    offset = tick
    while isinstance(item, Repeat):
        if item.count > 1:
            loops.append((item.period, tick - offset + item.length))
        offset %= item.period
        index = bisect_right(item.starts, offset) - 1
        offset -= item.starts[index]
        item = item.body[index]
    return item, offset, loops
