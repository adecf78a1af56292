"""A reader for the part of SeqC that plays placeholders and zeros in loops."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

from nvpulse.errors import quote

_MOST_NESTED = 16
_NUMBER, _NAME, _TRUTH = r"([0-9]{1,19})", r"([A-Za-z_]\w*)", r"(true|false)"
_PAIR = rf"(?:1,)?{_NAME},(?:2,)?{_NAME}"
_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)


class SeqcError(RuntimeError):
    """Something that the emulator cannot play."""


@dataclass(frozen=True)
class Slot:
    """Room for two channels. `markers` is a mask of the four marker bits that it keeps."""

    length: int
    markers: int


@dataclass(frozen=True)
class PlayWave:
    index: int


@dataclass(frozen=True)
class PlayZero:
    length: int


@dataclass(frozen=True)
class WaitForTrigger:
    pass


@dataclass(frozen=True)
class Loop:
    """`count` is None for an endless one."""

    count: int | None
    body: "list[Statement]" = field(default_factory=list)


Statement = PlayWave | PlayZero | WaitForTrigger | Loop


@dataclass(frozen=True)
class Program:
    """One pass, which may be `endless`."""

    slots: dict[int, Slot]
    statements: list[Statement]
    endless: bool


@lru_cache(maxsize=16)
def read_seqc(source: str) -> Program:
    reader = _Reader()
    for text in _split(source):
        reader.read(text)
    if len(reader.blocks) > 1:
        raise SeqcError("a brace is never closed")
    statements = reader.blocks[0]
    first = statements[0] if statements else None
    if endless := isinstance(first, Loop) and first.count is None:
        assert isinstance(first, Loop)
        statements = first.body
    return Program(reader.slots, statements, endless)


def _split(source: str) -> Iterator[str]:
    """Statements with their closing `;`, `{` or `}`, and no space but between words."""
    for piece in re.split(r"(?<=[;{}])", _COMMENT.sub(" ", source)):
        if text := _compact(piece):
            yield text


@lru_cache(maxsize=4096)
def _compact(piece: str) -> str:
    return re.sub(r" ?(\W) ?", r"\1", " ".join(piece.split()))


def _int32(digits: str) -> int:
    return (int(digits) + 2**31) % 2**32 - 2**31


def _extended(digits: str) -> int:
    """The length that is really played."""
    return max(32, -(-_int32(digits) // 16) * 16)


class _Reader:
    def __init__(self) -> None:
        self.slots: dict[int, Slot] = {}
        self.blocks: list[list[Statement]] = [[]]
        self._waves: dict[str, Slot] = {}
        self._indices: dict[tuple[str, ...], int] = {}

    def read(self, text: str) -> None:
        if found := re.fullmatch(rf"playWave\({_PAIR}\);", text):
            if found.groups() not in self._indices:
                raise SeqcError(f"{quote(text)} plays waves that were given no index")
            self.blocks[-1].append(PlayWave(self._indices[found.groups()]))
        elif found := re.fullmatch(rf"playZero\({_NUMBER}\);", text):
            self.blocks[-1].append(PlayZero(_extended(found[1])))
        elif found := re.fullmatch(rf"repeat\({_NUMBER}\){{", text):
            self._open(_int32(found[1]))
        elif text in ("while(true){", "while(1){") and self.blocks == [[]]:
            self._open(None)
        elif text == "}" and len(self.blocks) > 1:
            self.blocks.pop()
        elif text == "waitDigTrigger(1);":
            self.blocks[-1].append(WaitForTrigger())
        elif found := re.fullmatch(
            rf"wave {_NAME}=placeholder\({_NUMBER},{_TRUTH},{_TRUTH}\);", text
        ):
            markers = (found[3] == "true") + 2 * (found[4] == "true")
            self._waves[found[1]] = Slot(_extended(found[2]), markers)
        elif found := re.fullmatch(rf"assignWaveIndex\({_PAIR},{_NUMBER}\);", text):
            self._assign(found[1], found[2], int(found[3]))
        elif text != "waitWave();":
            raise SeqcError(f"the emulator does not play {quote(text)}")

    def _open(self, count: int | None) -> None:
        if len(self.blocks) > _MOST_NESTED or (count or 0) < 0:
            raise SeqcError("a repeat is nested too deeply, or its count is too large")
        loop = Loop(count)
        self.blocks[-1].append(loop)
        self.blocks.append(loop.body)

    def _assign(self, first: str, second: str, index: int) -> None:
        if not {first, second} <= self._waves.keys() or index in self.slots:
            raise SeqcError(f"wave index {index} is taken, or names an unknown wave")
        a, b = self._waves[first], self._waves[second]
        self.slots[index] = Slot(max(a.length, b.length), a.markers | b.markers << 2)
        self._indices[first, second] = index
