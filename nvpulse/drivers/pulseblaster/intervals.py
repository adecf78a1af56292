"""From levels and loops to intervals that are long enough for a word each."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate, groupby

from nvpulse.drivers.pulseblaster.loops import Nodes, hold, loop
from nvpulse.drivers.pulseblaster.words import LONGEST_SHORT_PULSE, SHORT, BlasterLimits, Word
from nvpulse.timeline import Block, Item, Repeat, Timeline


@dataclass(frozen=True)
class TooShort:
    """`outputs` last for `ticks`, where `least` would do. Faults of equal length count as one."""

    outputs: int = field(compare=False)
    ticks: int
    least: int


def to_intervals(timeline: Timeline, limits: BlasterLimits) -> tuple[Nodes, dict[TooShort, int]]:
    """Words and loops for a timeline of output masks on the board's clock.

    They are complete only if there is no fault. Each fault comes with the tick of its first case.
    """
    for recut in (False, True):
        lowering = _Lowering(limits, recut)
        nodes = lowering.nodes(timeline.root.body, 0)
        if not lowering.faults:
            break
    return nodes, lowering.faults


class _Lowering:
    """With `recut`, loops turn round at an edge where no word could reach across."""

    def __init__(self, limits: BlasterLimits, recut: bool) -> None:
        self.faults: dict[TooShort, int] = {}
        self._limits = limits
        self._recut = recut
        self._blocks: dict[Block, Nodes] = {}
        self._pulse = cache(self._pulse_and_gap)

    def nodes(self, items: Iterable[Item], start: int) -> Nodes:
        parts = []
        for item in _joined(_turned(items) if self._recut else items):
            if isinstance(item, Repeat):
                parts.append(loop(self.nodes(item.body, start), item.count, self._limits))
            else:
                if item not in self._blocks:
                    self._blocks[item] = _chain(self._straight(item, start))
                parts.append(self._blocks[item])
            start += item.length
        return _chain(parts)

    def _straight(self, block: Block, start: int) -> Iterator[Nodes]:
        masks, ticks = block.levels[0].astype(int).tolist(), block.ticks.tolist()
        starts = list(accumulate(ticks, initial=start))
        shortest = self._limits.min_ticks
        for run, (mask, length) in enumerate(zip(masks, ticks, strict=True)):
            if not mask and run:
                continue  # it went with the pulse before it
            gap = ticks[run + 1] if masks[run + 1 : run + 2] == [0] else 0
            if nodes := self._pulse(mask, length, gap):
                yield nodes
                continue
            gaps = range(gap + 1, shortest + 1) if gap else ()
            if least := next((g for g in gaps if self._pulse(mask, length, g)), None):
                self.faults.setdefault(TooShort(0, gap, least), starts[run + 1])
            else:
                self.faults.setdefault(TooShort(mask, length, shortest), starts[run])

    def _pulse_and_gap(self, mask: int, high: int, low: int) -> Nodes:
        """Empty if the board cannot play them."""
        limits, shortest = self._limits, self._limits.min_ticks
        if high >= shortest and not 0 < low < shortest:
            return hold(mask, high, limits) + hold(0, low, limits)
        if not (low and limits.short_pulses):
            return ()
        # The end of the pulse and the start of the gap share a word.
        for short in range(min(high, LONGEST_SHORT_PULSE), 0, -1):
            if short + low >= shortest and not 0 < high - short < shortest:
                ticks = shortest if short + low >= 2 * shortest else short + low
                return (
                    *hold(mask, high - short, limits),
                    Word(short * SHORT | mask, ticks),
                    *hold(0, short + low - ticks, limits),
                )
        return ()


def _chain(parts: Iterable[Nodes]) -> Nodes:
    return tuple(node for part in parts for node in part)


def _joined(items: Iterable[Item]) -> Iterator[Item]:
    for are_blocks, group in groupby(items, lambda item: isinstance(item, Block)):
        if are_blocks:
            yield Block.join([item for item in group if isinstance(item, Block)])
        else:
            yield from group


def _turned(items: Iterable[Item]) -> Iterator[Item]:
    """The same signal, with every loop entered, closed and left where a new pattern comes on."""
    for item in items:
        if isinstance(item, Block):
            yield item
            continue
        start = _first_onset(item)
        count = (item.length - start - 1) // item.period
        yield from _turned(item.cut(0, start))
        if count:
            yield Repeat(tuple(item.cut(start, start + item.period)), count)
        yield from _turned(item.cut(start + count * item.period, item.length))


def _first_onset(repeat: Repeat) -> int:
    """The first tick at which the outputs change to anything but all low."""
    now, last = 0, None
    for mask, ticks in _runs(repeat):
        if mask and last not in (None, mask):
            return now
        now, last = now + ticks, mask
    raise ValueError("A loop without an edge should have been a single run.")


def _runs(item: Item) -> Iterator[tuple[float, int]]:
    if isinstance(item, Block):
        yield from zip(item.levels[0], map(int, item.ticks), strict=True)
        return
    for _ in range(item.count):
        for part in item.body:
            yield from _runs(part)
