"""Instructions as SpinAPI takes them, checked for all that it would let pass in silence."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from numbers import Integral
from typing import Any

from nvpulse.drivers.generator import Usage, over_capacity
from nvpulse.drivers.pulseblaster.flow import check_flow
from nvpulse.drivers.pulseblaster.words import (
    LONGEST_SHORT_PULSE,
    ON,
    SHORT,
    Board,
    Opcode,
    Word,
    is_miscounted,
)
from nvpulse.errors import InputError, LimitError, Violation, quote, suggest
from nvpulse.units import Value, format_time, parse_time

Instruction = tuple[int, int | str, int, Value]
"""Flags, opcode, data and duration."""

_JUMPS = (Opcode.END_LOOP, Opcode.JSR, Opcode.BRANCH)
_LEAST_COUNTS = {Opcode.LOOP: 1, Opcode.LONG_DELAY: 2}


def to_words(instructions: Iterable[Instruction], board: Board, name: str) -> tuple[Word, ...]:
    """Words that play the instructions exactly, or an error with every fault."""
    given = list(instructions)
    if not given:
        raise InputError("There is nothing to play. Give at least one instruction.")
    _require_room(len(given), board, name)
    violations: list[Violation] = []
    words = [_read(each, f"instruction {at}", board, violations) for at, each in enumerate(given)]
    for address in range(len(words)):
        violations += (
            Violation(f"instruction {address}", *fault) for fault in _faults(words, address, board)
        )
    if violations:
        raise LimitError(violations)
    check_flow(words, board.limits)
    parts = [_counted_exactly(word, board) for word in words]
    moved = list(accumulate(map(len, parts), initial=0))
    _require_room(moved[-1], board, name)
    return tuple(
        word._replace(data=moved[word.data]) if word.opcode in _JUMPS else word
        for part in parts
        for word in part
    )


def _require_room(count: int, board: Board, name: str) -> None:
    if violations := over_capacity(name, [Usage("instruction words", count, board.limits.words)]):
        raise LimitError(violations)


def _read(instruction: Any, place: str, board: Board, violations: list[Violation]) -> Word:
    if not isinstance(instruction, tuple | list) or len(instruction) != 4:
        raise InputError(f"{place}: {quote(instruction)} is not (flags, opcode, data, duration).")
    flags, opcode, data, duration = instruction
    if not _is_integer(flags) or not 0 <= flags <= 0xFFFFFF:
        raise InputError(f"{place}: flags {quote(flags)} are not an integer from 0 to 0xFFFFFF.")
    if not _is_integer(data):
        raise InputError(f"{place}: data {quote(data)} is not an integer. Give 0 if it is unused.")
    time = parse_time(duration, place)
    ticks = time * board.clock
    if ticks.denominator != 1 and ticks > board.limits.min_ticks:
        problem = f"{format_time(time, 11)} is not a whole number of ticks"
        nearest = f"The nearest are {board.time(int(ticks))} and {board.time(int(ticks) + 1)}"
        violations.append(Violation(place, "grid", problem, nearest))
    flags = int(flags) | (ON if flags < SHORT else 0)
    return Word(flags, int(ticks), _opcode(opcode, place), int(data))


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _opcode(given: Any, place: str) -> Opcode:
    names = {opcode.name.lower(): opcode for opcode in Opcode}
    if _is_integer(given) and 0 <= given < len(Opcode):
        return Opcode(given)
    if (name := str(given).strip().lower()) not in names:
        raise InputError(f"{place}: there is no opcode {quote(given)}. {suggest(name, names)}")
    return names[name]


def _faults(words: Sequence[Word], address: int, board: Board) -> Iterator[tuple[str, str, str]]:
    """The kind, problem and remedy of each fault in one word."""
    word, limits = words[address], board.limits
    opcode, shortest = word.opcode, board.time(limits.min_ticks)
    if word.ticks < limits.min_ticks:
        yield "minimum length", "it is shorter than any word", f"Make it at least {shortest}"
    if word.ticks > limits.max_ticks:
        longest = board.time(limits.max_ticks)
        yield "length", f"a word lasts at most {longest}", "Use LONG_DELAY"
    may_be_short = limits.short_pulses and opcode != Opcode.LONG_DELAY
    if word.flags < ON and not (may_be_short and word.flags // SHORT <= LONGEST_SHORT_PULSE):
        yield "short pulse", "it cannot make this short pulse", "Leave bits 21 to 23 clear"
    if opcode in _LEAST_COUNTS and not _LEAST_COUNTS[opcode] <= word.data <= limits.repeats:
        remedy = f"Give {_LEAST_COUNTS[opcode]} to {limits.repeats:,}"
        yield "repeats", f"{opcode.name} cannot count to {word.data:,}", remedy
    if opcode in _JUMPS and not 0 <= word.data < len(words):
        yield "address", f"there is no instruction {word.data}", f"Give 0 to {len(words) - 1}"
    if opcode in (Opcode.WAIT, Opcode.STOP) and (
        not address or words[address - 1].ticks <= limits.min_ticks
    ):
        remedy = f"Put one of at least {board.time(limits.min_ticks + 1)} before it"
        yield "minimum length", f"{opcode.name} must follow a word of over {shortest}", remedy


def _counted_exactly(word: Word, board: Board) -> tuple[Word, ...]:
    """Two words in place of one whose length SpinAPI would change."""
    if not is_miscounted(word.ticks) or word.opcode == Opcode.STOP:  # STOP plays nothing
        return (word,)
    first = Word(word.flags, board.limits.min_ticks + 1)
    second = Word(word.flags if word.flags >= ON else ON, word.ticks - first.ticks)
    if word.opcode == Opcode.LONG_DELAY:
        return first.doing(word.opcode, word.data), second.doing(word.opcode, word.data)
    if word.opcode in (Opcode.LOOP, Opcode.WAIT):
        return first.doing(word.opcode, word.data), second
    return first, second.doing(word.opcode, word.data)
