"""The outputs of cores that loop in different ways, as one timeline."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np

from nvpulse.timeline import Block, Item, Repeat, Timeline, repeated


def stacked(lines: Sequence[Timeline]) -> Timeline:
    """The channels of all, side by side. One that ends early is at zero from then on."""
    length = max(line.length for line in lines)
    playing = [line for line in lines if line.length] or lines[:1]
    padded = [_padded(line, length) for line in playing]
    items: list[Item] = []
    for start, stop in pairwise(sorted({at for line in padded for at in line.root.starts})):
        items += _stretch(padded, start, stop)
    heard = tuple(channel for line in playing for channel in line.channels)
    together = Timeline(lines[0].tick, heard, _joined(items))
    # Idle cores are added only now, since every line slows every stretch.
    is_heard = np.array([any(line is p for p in playing) for line in lines for _ in line.channels])

    def with_idle(block: Block) -> Block:
        levels = np.zeros((len(is_heard), len(block.ticks)))
        levels[is_heard] = block.levels
        return Block(block.ticks, levels)

    channels = tuple(channel for line in lines for channel in line.channels)
    return replace(together.map_blocks(with_idle), channels=channels)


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
    return _side_by_side(*(line.window(start, stop) for line in lines))


@lru_cache(maxsize=1024)
def _side_by_side(*blocks: Block) -> Block:
    edges = np.unique(np.concatenate([block.edges for block in blocks]))
    return Block.of(np.diff(edges), np.vstack([block.levels_at(edges[:-1]) for block in blocks]))
