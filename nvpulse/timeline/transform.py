"""Changes to a timeline that depend on neighbouring ticks or on time, with loops kept."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nvpulse.timeline.structure import Block, Item, Repeat, Timeline, repeated, tidy

_SHORTEST_PASS = 4096


def map_local(
    timeline: Timeline,
    change: Callable[[Block], Block],
    reach: int,
    memo: dict[Hashable, Block] | None = None,
) -> Timeline:
    """Apply a `change` that keeps a block's length and looks at most `reach` ticks either way.

    Passes near a loop's ends see other surroundings than the rest. They stay in the loop unless
    that makes a difference. Calls with the same `change` and `reach` can share a `memo`.
    """
    known = {} if memo is None else memo

    def walk(items: Iterable[Item], start: int) -> Iterator[Item]:
        for item in items:
            if isinstance(item, Block):
                yield changed(start - reach, start + item.length + reach)
            else:
                yield from tidy(passes(item, start))
            start += item.length

    def changed(start: int, stop: int) -> Block:
        pieces = timeline.root.pieces(max(start, 0), min(stop, timeline.length))
        key = (min(start, 0), stop - start, *pieces)
        if key not in known:
            known[key] = change(timeline.window(start, stop)).window(reach, stop - start - reach)
        return known[key]

    def passes(loop: Repeat, start: int) -> Iterator[Item]:
        outer = -(-reach // loop.period)
        done = 0
        while done < loop.count:
            alike = max(loop.count - 2 * outer, 1) if done == outer else 1
            yield from repeated(walk(loop.body, start + done * loop.period), alike)
            done += alike

    return replace(timeline, items=tuple(walk(timeline.root.body, 0)))


def map_periodic(
    timeline: Timeline, change: Callable[[Block, int], Block], period: int
) -> Timeline:
    """Apply `change(block, start % period)`, regrouping loops into whole multiples of `period`.

    A long level that the change sets in motion becomes a loop.
    """
    unit = period * -(-_SHORTEST_PASS // period)

    def changed(block: Block, start: int) -> Iterator[Item]:
        done = 0
        for run in np.flatnonzero(block.ticks >= 4 * unit):
            begin, passes = int(block.edges[run]), int(block.ticks[run]) // unit
            one_pass = change(block.window(begin, begin + unit), (start + begin) % period)
            if len(one_pass.ticks) > 1:
                if begin > done:
                    yield change(block.window(done, begin), (start + done) % period)
                yield Repeat((one_pass,), passes)
                done = begin + passes * unit
        if done < block.length:
            yield change(block.window(done, block.length), (start + done) % period)

    def walk(items: Iterable[Item], start: int) -> Iterator[Item]:
        for item in items:
            if isinstance(item, Block):
                yield from changed(item, start)
            else:
                group = math.lcm(item.period, period)
                groups, rest = divmod(item.length, group)
                if groups:
                    yield from repeated(changed(item.window(0, group), start), groups)
                if rest:
                    yield from changed(item.window(0, rest), start)
            start += item.length

    return replace(timeline, items=tuple(walk(timeline.root.body, 0)))


def delayed(block: Block, delays: Sequence[int], rows: Sequence[int] | None = None) -> Block:
    """Channel k of the result is channel `rows[k]` (by default k), `delays[k]` ticks later."""
    moved = block.edges[1:-1, None] + np.array(sorted(set(delays)), dtype=np.int64)
    edges = np.unique(np.append(moved.clip(0, block.length), [0, block.length]))
    sources = range(len(delays)) if rows is None else rows
    levels = [
        block.levels[row, block.edges[1:-1].searchsorted(edges[:-1] - delay, side="right")]
        for row, delay in zip(sources, delays, strict=True)
    ]
    return Block.of(np.diff(edges), levels)
