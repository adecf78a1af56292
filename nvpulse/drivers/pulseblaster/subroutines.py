"""Fitting a program into memory by sharing what repeats.

A stretch of plain words becomes one JSR, which plays its first interval, and a subroutine with
the others. Until `link`, a JSR's data is the number of its subroutine, counted from 1.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from nvpulse.drivers.pulseblaster.words import BlasterLimits, Opcode, Word

Match = tuple[list[int], int]
"""Where equal stretches start, and their length."""

_WHOLE = 2**20
"""A size that stands for whole stretches, from one opcode to the next."""
_SIZES = (8, _WHOLE, 32, 3, 128)
"""Each round looks for repeats of at least one size, and may cost one level of the call stack.
A shallow stack gets the first few."""
_MOST_SEARCHED = 200_000
_STRETCH = re.compile("[^\0]{2,}")


def share(words: list[Word], limits: BlasterLimits) -> list[Word]:
    """The program with subroutines, but no more rounds of them than it needs to fit."""
    for size in sorted(_SIZES[: limits.call_depth], reverse=True):
        if len(words) <= limits.words or len(set(words)) > _MOST_SEARCHED:
            break
        if size == _WHOLE:
            words = _outlined(words, _equal_stretches(_spelt(words)))
        elif len(words) <= _MOST_SEARCHED:
            words = _outlined(words, _repeats(_spelt(words), size))
    return words


def link(words: list[Word]) -> tuple[Word, ...]:
    """With the addresses of loops and subroutines filled in."""
    ends = (Opcode.BRANCH, Opcode.RTS)
    entries = [0, *(address + 1 for address, word in enumerate(words) if word.opcode in ends)]
    linked, open_loops = list(words), []
    for address, word in enumerate(words):
        if word.opcode == Opcode.LOOP:
            open_loops.append(address)
        elif word.opcode == Opcode.END_LOOP:
            linked[address] = word._replace(data=open_loops.pop())
        elif word.opcode == Opcode.JSR:
            linked[address] = word._replace(data=entries[word.data])
    return tuple(linked)


def _spelt(words: list[Word]) -> str:
    """One letter for each distinct plain word, and NUL for those that have an opcode."""
    letters = {
        word: chr(number) if word.opcode == Opcode.CONTINUE else "\0"
        for number, word in enumerate(dict.fromkeys(words), start=1)
    }
    return "".join(map(letters.__getitem__, words))


def _equal_stretches(text: str) -> Iterator[Match]:
    places = defaultdict(list)
    for stretch in _STRETCH.finditer(text):
        places[stretch[0]].append(stretch.start())
    return ((starts, len(stretch)) for stretch, starts in places.items() if len(starts) > 1)


def _repeats(text: str, size: int) -> Iterator[Match]:
    """The commonest windows of `size` first, each grown as far as all its copies agree."""
    places = defaultdict(list)
    for stretch in _STRETCH.finditer(text):
        for start in range(stretch.start(), stretch.end() - size + 1):
            places[text[start : start + size]].append(start)
    free = list(map(ord, text))  # zero where a word is taken
    for candidates in sorted(places.values(), key=len, reverse=True):
        starts: list[int] = []
        for start in candidates:
            # What is taken is at least as long as a window, so it cannot hide inside one.
            if (
                free[start]
                and free[start + size - 1]
                and (not starts or start >= starts[-1] + size)
            ):
                starts.append(start)
        if len(starts) > 1:
            yield _taken(free, starts, size)


def _taken(free: list[int], starts: list[int], size: int) -> Match:
    def agree(offset: int) -> bool:
        letter = free[starts[0] + offset]
        return letter != 0 and all(free[start + offset] == letter for start in starts)

    def take(offset: int) -> None:
        for start in starts:
            free[start + offset] = 0

    for offset in range(size):
        take(offset)
    first, stop = 0, size
    while agree(stop):
        take(stop)
        stop += 1
    while agree(first - 1):  # before the first word comes the last, which is never plain
        first -= 1
        take(first)
    return [start + first for start in starts], stop - first


def _outlined(words: list[Word], matches: Iterator[Match]) -> list[Word]:
    known = sum(word.opcode == Opcode.RTS for word in words)
    calls, bodies = [], []
    for number, (starts, length) in enumerate(matches, start=known + 1):
        first, *middle, last = words[starts[0] : starts[0] + length]
        bodies += [*middle, last.doing(Opcode.RTS)]
        calls += [(start, length, first.doing(Opcode.JSR, number)) for start in starts]
    callers, done = [], 0
    for start, length, call in sorted(calls):
        callers += [*words[done:start], call]
        done = start + length
    return callers + words[done:] + bodies
