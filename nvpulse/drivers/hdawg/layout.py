"""One core's share of a shot, as plays and loops that its sequencer keeps up with.

In the result a block is one play: `playZero` if it is silent, and otherwise a waveform.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby

import numpy as np

from nvpulse.compiler import Waveform, regroup
from nvpulse.drivers.hdawg.options import GRANULE, HDAWGLimits
from nvpulse.timeline import Block, Item, Repeat, Timeline

# The compiler keeps 32 bits of a count or a length, and drops the rest without a word.
MOST_REPEATS = 2**31 - 1
_LONGEST_ZERO = 2**30
_LONGEST_SPLIT_ZERO = 2**19 - 16  # the vendor's LabOne Q plays no more at once, and gives no reason

# Cutting a level out of a waveform saves cache and memory, but costs instructions.
_SHORT_LEVEL, _MOST_SHORT_LEVELS, _LONG_LEVEL = 512, 16, 2**14


def lay_out(shot: Timeline, limits: HDAWGLimits) -> tuple[Item, ...]:
    """The same signal, in plays of at least `gapless_samples` and of whole granules."""
    shortest = limits.gapless_samples
    zeros = _LONGEST_SPLIT_ZERO - shortest if limits.split_zeros else _LONGEST_ZERO
    items: list[Item] = []
    waveforms = regroup(shot, shortest=shortest, granule=GRANULE, keep_loops=True)
    for is_loop, group in groupby(waveforms, _is_loop):
        if is_loop:
            for waveform in group:
                items += _loop(_plays(waveform.block, shortest, zeros), waveform.count)
        else:
            straight = [Block(each.block.ticks * each.count, each.block.levels) for each in group]
            items += _plays(Block.join(straight), shortest, zeros)
    return tuple(items)


def is_silent(block: Block) -> bool:
    return not block.levels.any()


def _is_loop(waveform: Waveform) -> bool:
    return waveform.count > 1 and len(waveform.block.ticks) > 1


@lru_cache(maxsize=256)
def _plays(block: Block, shortest: int, zeros: int) -> tuple[Item, ...]:
    """The shots of a sweep share most of their blocks."""
    return tuple(_cut_at_levels(block, shortest, zeros))


def _cut_at_levels(block: Block, shortest: int, zeros: int) -> Iterator[Item]:
    """With the long levels cut out, so that only what lies between them is stored."""
    runs = np.flatnonzero(block.ticks >= _SHORT_LEVEL)
    if len(runs) > _MOST_SHORT_LEVELS:
        runs = np.flatnonzero(block.ticks >= _LONG_LEVEL)
    done = 0
    for run in runs:
        start = -(-int(block.edges[run]) // GRANULE) * GRANULE
        stop = int(block.edges[run + 1]) // GRANULE * GRANULE
        if start > done:
            start = max(start, done + shortest)
        if stop < block.length:
            stop = min(stop, block.length - shortest)
        if stop - start < shortest:
            continue
        if start > done:
            yield block.window(done, start)
        yield from _level(block.window(start, stop), shortest, zeros)
        done = stop
    if done < block.length:
        yield block.window(done, block.length)


def _level(level: Block, shortest: int, zeros: int) -> Iterator[Item]:
    """A loop over a short waveform holds a level, and is sure to hold the markers too."""
    unit = zeros if is_silent(level) else 2 * shortest
    count = (level.length - shortest) // unit
    if count:
        yield from _loop((level.window(0, unit),), count)
    yield level.window(count * unit, level.length)


def _loop(body: tuple[Item, ...], count: int) -> tuple[Item, ...]:
    if count > MOST_REPEATS:
        outer, rest = divmod(count, MOST_REPEATS)
        return _loop((Repeat(body, MOST_REPEATS),), outer) + _loop(body, rest)
    return (Repeat(body, count),) if count > 1 else body * count
