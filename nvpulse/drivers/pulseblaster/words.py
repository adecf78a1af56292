"""Instruction words, the board that holds them, and their text form."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple, Self

from pydantic import Field

from nvpulse.drivers.generator import Init
from nvpulse.errors import InputError, quote
from nvpulse.files import Schema, validate
from nvpulse.units import format_frequency, format_time, parse_frequency

PORTS = tuple(f"d{bit}" for bit in range(21))
SHORT = 1 << len(PORTS)
"""Flags of `n * SHORT` cut the outputs off after n ticks. With n = 0 they stay dead."""
LONGEST_SHORT_PULSE = 5
ON = 7 * SHORT
"""The outputs last for the whole word."""


class Opcode(IntEnum):
    CONTINUE = 0
    STOP = 1
    LOOP = 2
    END_LOOP = 3
    JSR = 4
    RTS = 5
    BRANCH = 6
    LONG_DELAY = 7
    WAIT = 8


class Word(NamedTuple):
    """Plays `flags` for `ticks`, then obeys `opcode`. Counts in `data` are totals."""

    flags: int
    ticks: int
    opcode: Opcode = Opcode.CONTINUE
    data: int = 0

    def doing(self, opcode: Opcode, data: int = 0) -> "Word":
        return Word(self.flags, self.ticks, opcode, data)


class BlasterLimits(Schema):
    """The `limits` of a bench file's entry. They vary with the board and its firmware."""

    words: int = Field(4096, ge=16, le=2**20)
    min_ticks: int = Field(5, ge=5, le=16)
    max_ticks: int = Field(2**32 + 2, ge=64, le=2**32 + 2)
    repeats: int = Field(2**20, ge=1024, le=2**20)
    loop_depth: int = Field(8, ge=1, le=16)
    call_depth: int = Field(8, ge=0, le=16)
    short_pulses: bool = True


@dataclass(frozen=True)
class Board:
    """What the user says of a board: nothing here can be read from it. `clock` is in Hz."""

    clock: Fraction
    limits: BlasterLimits

    @classmethod
    def from_init(cls, init: Init) -> Self:
        if (given := init.get("clock")) is None:
            raise InputError(
                "init.clock is missing. A PulseBlaster cannot report its clock, so give it, "
                "like `clock: 500 MHz`."
            )
        clock = parse_frequency(given, "init.clock")
        if not 10**6 <= clock <= 10**9:
            raise InputError(
                f"init.clock: {quote(given)} is not between 1 MHz and 1 GHz. Write it like 500 MHz."
            )
        return cls(clock, validate(BlasterLimits, init.get("limits") or {}, "init.limits"))

    def nanoseconds(self, ticks: int) -> Fraction:
        return ticks * 10**9 / self.clock

    def time(self, ticks: int) -> str:
        return format_time(ticks / self.clock, 11)


def is_miscounted(ticks: int) -> bool:
    """Whether SpinAPI takes a tick off this length, as it does for boards with an old counter."""
    counter = ticks - 3
    return counter > 0xFF and counter & 0xFF == 0xFF


def listing(words: Sequence[Word], board: Board, name: str) -> str:
    """The program in the language of SpinCore's PulseBlaster Interpreter."""
    jumps = (Opcode.JSR, Opcode.BRANCH)
    targets = {word.data for word in words if word.opcode in jumps}
    lines = [f"// {name}, for a PulseBlaster ESR-PRO at {format_frequency(board.clock)}"]
    for address, word in enumerate(words):
        label = f"at{address}:" if address in targets else ""
        fields = [f"0x{word.flags:06X}", f"{float(board.nanoseconds(word.ticks)):.15g} ns"]
        if word.opcode != Opcode.CONTINUE:
            fields.append(word.opcode.name)
        if word.opcode in jumps:
            fields.append(f"at{word.data}")
        elif word.opcode in (Opcode.LOOP, Opcode.LONG_DELAY):
            fields.append(str(word.data))
        lines.append(f"{label:<7} {', '.join(fields)}")
    return "\n".join(lines) + "\n"
