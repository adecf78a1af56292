"""Cutting a shot into waveforms of legal length, without adding or dropping a tick."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from nvpulse.timeline import Block, Item, Repeat, Timeline

_LONG_RUN = 2**16
"""From this many ticks, a constant level is worth a repeated waveform of its own."""
_LONG_BODY = 2**22
_MOST_UNROLLED_WAITS = 2000


@dataclass(frozen=True)
class Waveform:
    """A block that plays `count` times in all. The count may be past a device's limit."""

    block: Block
    count: int = 1


def regroup(
    shot: Timeline, *, shortest: int, granule: int, keep_loops: bool = False
) -> list[Waveform]:
    """The same signal as waveforms of at least `shortest` ticks, in multiples of `granule`.

    Short cycles are grouped, and loops are entered part-way where what comes before is too
    short. The shot's own length must already be legal. Unless `keep_loops`, long waits become
    loops of their own, and a few very long cycles are unrolled around them.
    """
    if shot.length < shortest or shot.length % granule:
        raise ValueError(f"A shot of {shot.length} ticks cannot be cut into legal waveforms.")
    cutter = _Cutter(-(-shortest // granule) * granule, granule)
    for item in shot.root.body if keep_loops else _simple_items(shot.root.body, cutter.shortest):
        if isinstance(item, Block):
            cutter.add_block(item)
        else:
            cutter.add_loop(item)
    cutter.flush()
    return cutter.waveforms


def _simple_items(items: Iterable[Item], shortest: int) -> Iterator[Item]:
    """Blocks and loops, with long waits turned into loops too."""
    unit = shortest * -(-4096 // shortest)
    for item in items:
        if isinstance(item, Block):
            yield from _with_looped_waits(item, unit)
        elif item.period > _LONG_BODY and 0 < _count_waits(item) <= _MOST_UNROLLED_WAITS:
            # A few long cycles take less memory as steps than as one waveform.
            yield from _simple_items(item.body * item.count, shortest)
        else:
            yield item


def _count_waits(loop: Repeat) -> int:
    return int((loop.window(0, loop.period).ticks >= _LONG_RUN).sum()) * loop.count


def _with_looped_waits(block: Block, unit: int) -> Iterator[Item]:
    done = 0
    for run in np.flatnonzero(block.ticks >= max(_LONG_RUN, 4 * unit)):
        start = int(block.edges[run])
        if start > done:
            yield block.window(done, start)
        # A pass is unrolled as a single run, so its length costs nothing until it is sampled.
        size = unit * -(-int(block.ticks[run]) // (unit * _LONG_RUN))
        count = int(block.ticks[run]) // size
        yield Repeat((Block.constant(size, block.levels[:, run]),), count)
        done = start + size * count
    if done < block.length:
        yield block.window(done, block.length)


class _Cutter:
    def __init__(self, shortest: int, granule: int) -> None:
        self.shortest = shortest
        self.granule = granule
        self.waveforms: list[Waveform] = []
        self._pending: list[Block] = []

    @property
    def _pending_length(self) -> int:
        return sum(block.length for block in self._pending)

    def add_block(self, block: Block) -> None:
        self._pending.append(block)
        if (length := self._pending_length) >= self.shortest:
            joined, cut = Block.join(self._pending), length - length % self.granule
            self.waveforms.append(Waveform(joined.window(0, cut)))
            self._pending = [joined.window(cut, length)] if cut < length else []

    def add_loop(self, loop: Repeat) -> None:
        borrowed = -self._pending_length % self.granule
        if self._pending and not (self.waveforms and self.waveforms[-1].count == 1):
            borrowed = self.shortest - self._pending_length
        aligned = math.lcm(loop.period, self.granule)
        group = aligned * -(-self.shortest // aligned)
        count = (loop.length - borrowed) // group
        if count < 1:
            self.add_block(loop.window(0, loop.length))
            return
        if borrowed:
            self._pending.append(loop.window(0, borrowed))
        self.flush()
        self.waveforms.append(Waveform(loop.window(borrowed, borrowed + group), count))
        if (done := borrowed + count * group) < loop.length:
            self.add_block(loop.window(done, loop.length))

    def flush(self) -> None:
        """Emit what is pending, joined to the last pass before it if it is too short alone."""
        if not self._pending:
            return
        if self._pending_length < self.shortest:
            last = self.waveforms.pop()
            if last.count > 1:
                self.waveforms.append(Waveform(last.block, last.count - 1))
            self._pending.insert(0, last.block)
        self.waveforms.append(Waveform(Block.join(self._pending)))
        self._pending = []
