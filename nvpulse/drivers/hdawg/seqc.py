"""The SeqC program of one core, and how much of the core it takes at most."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from nvpulse.drivers.generator import Usage
from nvpulse.drivers.hdawg.layout import is_silent
from nvpulse.drivers.hdawg.options import HDAWGLimits
from nvpulse.timeline import Block, Item, Repeat

_INSTRUCTIONS = 16384
_PAGE, _CACHE_PAGES, _CACHED_HEAD = 1024, 256, 2048
_LONG_WAVE = 2**16  # its length may no longer fit in the instruction that plays it


@dataclass(frozen=True)
class CoreProgram:
    """Blocks have three rows: the codes of the core's two channels, and their marker bits."""

    name: str
    shots: tuple[tuple[Item, ...], ...]
    triggered: bool

    @cached_property
    def waves(self) -> dict[Block, int]:
        """The index of each waveform. In any order but shortest first, the cache fragments."""
        stored = dict.fromkeys(
            item for item in self._items() if isinstance(item, Block) and not is_silent(item)
        )
        by_length = sorted(stored, key=lambda block: block.length)
        return {block: index for index, block in enumerate(by_length)}

    @cached_property
    def source(self) -> str:
        lines = [f"// {self.name}"]
        for block, index in self.waves.items():
            lines += [
                f"wave a{index} = placeholder({block.length}, true, false);",
                f"wave b{index} = placeholder({block.length}, true, false);",
                f"assignWaveIndex(1, a{index}, 2, b{index}, {index});",
            ]
        lines.append("while (true) {")
        for number, shot in enumerate(self.shots, start=1):
            lines.append(f"  // shot {number}")
            if self.triggered:
                # The sequencer runs ahead of the output, and would take a trigger mid-shot.
                lines += ["  waitWave();", "  waitDigTrigger(1);"]
            lines += self._statements(shot, "  ")
        return "\n".join([*lines, "}", ""])

    def usage(self, limits: HDAWGLimits) -> tuple[Usage, ...]:
        """Upper bounds on what the vendor's compiler makes of it, found without that compiler."""
        lengths = [block.length for block in self.waves]
        setup = 8 + 3 * len(lengths) + 2 * self.triggered * len(self.shots)
        instructions = setup + sum(map(_instructions, self._items()))
        return (
            Usage("instructions", instructions, _INSTRUCTIONS),
            Usage("waveforms", len(lengths), limits.waveforms),
            Usage("cache pages", _cache_pages(lengths), _CACHE_PAGES),
            Usage("samples", sum(-(-n // _PAGE) * _PAGE for n in lengths), limits.memory_samples),
        )

    def _items(self) -> Iterator[Item]:
        return (item for shot in self.shots for item in _as_written(shot))

    def _statements(self, items: Iterable[Item], indent: str) -> Iterator[str]:
        for item in items:
            if isinstance(item, Repeat):
                yield f"{indent}repeat ({item.count}) {{"
                yield from self._statements(item.body, indent + "  ")
                yield f"{indent}}}"
            elif (index := self.waves.get(item)) is None:
                yield f"{indent}playZero({item.length});"
            else:
                yield f"{indent}playWave(1, a{index}, 2, b{index});"


def _as_written(items: Iterable[Item]) -> Iterator[Item]:
    for item in items:
        yield item
        if isinstance(item, Repeat):
            yield from _as_written(item.body)


def _instructions(item: Item) -> int:
    if isinstance(item, Repeat):
        return 4
    if item.length < _LONG_WAVE:
        return 1 if is_silent(item) else 3
    return 3 if is_silent(item) else 5


def _cache_pages(lengths: Iterable[int]) -> int:
    """The head of every waveform must be cached for it to follow another without a gap."""
    pages = free = 0
    for length in lengths:
        if length > _PAGE:
            pages, free = pages + _CACHED_HEAD // _PAGE, 0
        elif length > free:
            pages, free = pages + 1, _PAGE - length
        else:
            free -= length
    return pages
