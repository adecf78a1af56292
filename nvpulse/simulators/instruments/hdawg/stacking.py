"""The outputs of cores that loop in different ways, as one timeline."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from nvpulse.timeline import Block, Item, Repeat, Timeline, repeated


def stacked(lines: Sequence[Timeline]) -> Timeline:
    """The channels of all, side by side. One that ends early is at zero from then on."""
    length = max(line.length for line in lines)
    padded = [_padded(line, length) for line in lines]
    items: list[Item] = []
    for start, stop in pairwise(sorted({at for line in padded for at in line.root.starts})):
        items += _stretch(padded, start, stop)
    channels = tuple(channel for line in lines for channel in line.channels)
    return Timeline(lines[0].tick, channels, _joined(items))


def _padded(line: Timeline, length: int) -> Timeline:
    rest = Block.constant(length - line.length, np.zeros(len(line.channels)))
    return replace(line, items=_joined([*line.items, rest]))


def _joined(items: Sequence[Item]) -> tuple[Item, ...]:
    """With neighbouring blocks as one."""
    result: list[Item] = []
    for _, group in groupby(items, type):
        alike = list(group)
        blocks = [item for item in alike if isinstance(item, Block)]
        result += [Block.join(blocks)] if blocks else alike
    return tuple(result)


def _stretch(lines: Sequence[Timeline], start: int, stop: int) -> Iterator[Item]:
    """Here each line is in one block or one loop. Loops stay while the other lines hold still."""
    periods, changes = [], {start, stop}
    for line in lines:
        item = line.root.body[bisect_right(line.root.starts, start) - 1]
        if isinstance(item, Repeat):
            periods.append(item.period)
        else:
            changes.update((start + line.window(start, stop).edges).tolist())
    if not periods:
        yield _window(lines, start, stop)
        return
    period = math.lcm(*periods)
    for begin, end in pairwise(sorted(changes)):
        count, rest = divmod(end - begin, period)
        if count:
            yield from repeated([_window(lines, begin, begin + period)], count)
        if rest:
            yield _window(lines, end - rest, end)


def _window(lines: Sequence[Timeline], start: int, stop: int) -> Block:
    blocks = [line.window(start, stop) for line in lines]
    edges = np.unique(np.concatenate([block.edges for block in blocks]))
    return Block.of(np.diff(edges), np.vstack([block.levels_at(edges[:-1]) for block in blocks]))
