"""Frame tokens (`+z (+y) -z*2`) and pulse tokens (`tau 180@+x tau*2`) as values."""

import math
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import TypeVar

from nvpulse.errors import InputError, quote
from nvpulse.sequences.steps import AXES, PHASE_NAMES, Frame, Gap, Pulse, Step
from nvpulse.units import exact, plain_signs

MOST_STEPS = 1_000_000
LARGEST_DENOMINATOR = 10**300

_PLAIN = str.maketrans({"×": "*", "τ": "tau", "°": ""})
# A comma between digits may be a decimal comma, so it stays and is refused.
_LIST_COMMA = re.compile(r";|(?<!\d),|,(?!\d)")
_FRAME = re.compile(r"([+-]?)([xyz])(?:\*(.+))?|\(([+-]?)([xyz])\)")
_STEP = re.compile(r"tau(?:\*(.+))?|([^@]+)@(.+)")
_PHASES = {name: phase for phase, name in PHASE_NAMES.items()} | {"x": 0, "y": 90}

Token = TypeVar("Token")


def parse_frames(text: str) -> tuple[Frame, ...]:
    frames = _parse(text, _frame, "frame")
    refuse_too_fine(frame.length for frame in frames)
    return frames


def parse_pulses(text: str) -> tuple[Step, ...]:
    steps = _parse(text, _step, "pulse token")
    refuse_too_fine(step.length if isinstance(step, Gap) else step.angle for step in steps)
    return steps


def refuse_too_many(count: int, what: str) -> None:
    if count > MOST_STEPS:
        raise InputError(
            f"{count:,} {what} are over the limit of {MOST_STEPS:,}. "
            "Give one cycle, and repeat it with --cycles."
        )


def refuse_too_fine(lengths: Iterable[Fraction]) -> None:
    """Exact sums of unrelated fractions grow without bound, and their cost with them."""
    common = 1
    for denominator in {length.denominator for length in lengths}:
        common = math.lcm(common, denominator)
        if common > LARGEST_DENOMINATOR:
            raise InputError(
                "The lengths' common denominator is over the limit of 1e300. "
                "Write them as decimals."
            )


def _parse(text: str, read: Callable[[str], Token], what: str) -> tuple[Token, ...]:
    plain = _LIST_COMMA.sub(" ", plain_signs(text).lower().translate(_PLAIN))
    words = plain.split(maxsplit=MOST_STEPS)
    refuse_too_many(len(words), f"or more {what}s")
    values: dict[str, Token] = {}
    for number, word in enumerate(words, start=1):
        if word not in values:
            try:
                values[word] = read(word)
            except InputError as error:
                raise InputError(f"{what} {number}, {quote(word)}: {error}") from error
    return tuple(values[word] for word in words)


def _frame(word: str) -> Frame:
    match = _FRAME.fullmatch(word)
    if match is None:
        raise InputError("not a frame. Write +z for one τ, -z*2 for two, or (+y) for no time.")
    sign, axis = (match[1], match[2]) if match[2] else (match[4], match[5])
    length = exact(match[3] or 1, "length") if match[2] else Fraction(0)
    if length < 0:
        raise InputError("its length is negative. Put the sign before the axis, like -z*2.")
    return Frame(AXES.index(axis), -1 if sign == "-" else 1, length)


def _step(word: str) -> Step:
    match = _STEP.fullmatch(word)
    if match is None:
        raise InputError("not a gap or a pulse. Write tau, tau*2, 90@+x or 180@30.")
    if match[2] is None:
        return Gap(match[1] or 1)
    if match[3].lstrip("+-").isalpha() and match[3] not in _PHASES:
        raise InputError("a phase is +x, -x, +y, -y or a number of degrees.")
    return Pulse(match[2], _PHASES.get(match[3], match[3]))
