"""The words around a frame matrix: labels, units, titles and settings."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from nvpulse.errors import InputError, quote
from nvpulse.files.numerals import is_numeric, plain_number
from nvpulse.units import parse_time, plain_signs, unit_scale

DURATION = "duration"
TAU = "tau"
"""The unit of durations that count in τ."""

_AXIS = re.compile(r"(?:[fs][_ ]?)?([xyz])(?:[-_ ]?(?:axis|row|frame|component))?")
_DURATION = re.compile(
    r"(?:(?:frame|free)[ _])?(?:evolution[ _])?"
    r"(durations?|dur|lengths?|gaps?|delays?|intervals?|spacings?|times?|tau|τ|dt|t)(?:_?[ki]\b)?"
    r"(?:(?:\s*[(\[/,_]\s*|\s+)(?:in\s+)?(?:units\s+of\s+)?([^\s)\]]+)\s*[)\]]?)?",
    re.IGNORECASE,
)
_INDEX = re.compile(r"#|k|i|n|no\.?|nr\.?|index|number|frame|step")
_UNIT = r"(?:[pnum]?s|[pnum]?sec|(?:pico|nano|micro|milli)?seconds?|tau|τ)"
_STATED_UNIT = re.compile(
    rf"(?:\bin(?: units of)? |\bunits? ?[:= ] ?|(?:[:/] ?|^)(?=[pnum]s$)|[(\[](?!s\))|(?<!\w)\()"
    rf"({_UNIT})(?:[)\].,;]|$| (?![=\d]))",
    re.IGNORECASE,
)
_NAME = r"(?<![\w/])(?P<name>tau|τ|t_?90|t_?(?:pi|π)/2)"
_NUMBER = r"(?P<number>\d[\d.,/]*(?:e[+-]?\d+)?)"
_TIME_UNIT = r"(?P<unit>[pnum]?s(?:ec)?|(?:pico|nano|micro|milli)?seconds?)\b"
_SETTINGS = (
    re.compile(rf"{_NAME} ?[:= ] ?{_NUMBER} ?{_TIME_UNIT}", re.I),
    re.compile(rf"{_NAME}(?: ?[(\[/_] ?| in ){_TIME_UNIT}[)\]]? ?[:= ] ?{_NUMBER}", re.I),
)
_BARE_SETTING = re.compile(rf"{_NAME} ?[:= ] ?{_NUMBER}(?:$|(?<=,) |;)", re.I)
_NO_NUMBER = re.compile(r"[-+]?(nan|inf|infinity|n/?a|none|null|true|false|#[A-Z/0!?#]+)", re.I)


@dataclass(frozen=True)
class Label:
    """`role` is x, y, z or duration. A `clock` label may also mean time since the start."""

    role: str
    unit: str | None = None
    clock: bool = False


@dataclass(frozen=True)
class StatedTimes:
    """What a file says beside its numbers."""

    unit: str | None = None
    tau: Fraction | None = None
    t90: Fraction | None = None


def read_label(cell: str) -> Label | None:
    text = re.sub(r"[${}\\*]", "", plain_signs(cell[:60])).strip(" :=")
    if axis := _AXIS.fullmatch(text.lower()):
        return Label(axis[1])
    duration = _DURATION.fullmatch(text)
    if duration is None or (duration[2] or "").isdigit():
        return None
    return Label(DURATION, duration[2], duration[1].lower() in ("t", "time", "times"))


def is_index_label(cell: str) -> bool:
    return bool(_INDEX.fullmatch(cell.lower()))


def is_setting(text: str) -> bool:
    return any(setting.fullmatch(plain_signs(text)) for setting in _SETTINGS)


def is_unit(cell: str) -> bool:
    return bool(re.fullmatch(_UNIT, bare_unit(cell), re.IGNORECASE))


def bare_unit(cell: str) -> str:
    return plain_signs(cell).strip("()[] ")


def is_remark(cells: list[str], *, spaced: bool) -> bool:
    """Whether a row is a title or a `key, value` pair, and cannot be a frame with a slip in it."""
    filled = [cell for cell in cells[:100] if cell]
    if not filled or is_numeric(filled[0]) or _NO_NUMBER.fullmatch(filled[0]):
        return False
    numbers = sum(map(is_numeric, filled))
    if sum(map(str.isalpha, " ".join(filled))) < 2 or not any(map(str.isalpha, filled[0])):
        return False
    if spaced:
        return 2 * numbers <= len(filled)
    return numbers == 0 or (numbers == 1 and not any(map(is_numeric, cells[2:100])))


def seconds_in(unit: str, place: str) -> Fraction | None:
    """The size of a unit of time, or None for τ."""
    unit = str(unit)
    if unit.strip().lower() in (TAU, "τ"):
        return None
    return unit_scale(unit, "s", place)


def one_unit(*claims: tuple[str | None, str]) -> str | None:
    """The unit that all (unit, who says so) pairs agree on."""
    stated = [(unit, who) for unit, who in claims if unit is not None]
    sizes = [seconds_in(unit, who) for unit, who in stated]
    for (unit, who), size in zip(stated, sizes, strict=True):
        if size != sizes[0]:
            raise InputError(
                f"{stated[0][1]} gives the durations in {stated[0][0]}, but {who} in {unit}. "
                "Keep one of them."
            )
    return stated[0][0] if stated else None


def read_settings(remarks: Iterable[str]) -> StatedTimes:
    """`durations in ns`, `tau = 50 ns` and `t90 (ns), 12`, from titles and comments."""
    units: list[tuple[str, str]] = []
    times: dict[str, Fraction] = {}
    for remark in dict.fromkeys(remarks):
        text = " ".join(plain_signs(remark[:500]).split())
        for setting in _SETTINGS:
            for found in setting.finditer(text):
                key = TAU if found["name"].lower() in (TAU, "τ") else "t90"
                value = f"{found['number'].rstrip(',')} {found['unit']}"
                time = parse_time(plain_number(value, key), key)
                if times.setdefault(key, time) != time:
                    raise InputError(f"{key} is given twice, with different values. Keep one.")
            text = setting.sub(";", text)  # its unit is not that of the durations
        _refuse_bare_settings(text)
        units += [(unit, f"the text {quote(remark)}") for unit in _STATED_UNIT.findall(text)]
    return StatedTimes(one_unit(*units), times.get(TAU), times.get("t90"))


def _refuse_bare_settings(text: str) -> None:
    for found in _BARE_SETTING.finditer(text):
        name, number = found["name"], found["number"].rstrip(",.")
        if (name.lower(), number) not in ((TAU, "1"), ("τ", "1")):  # durations count in τ
            raise InputError(
                f"{name} is given as {number}, with no unit. Write it like {name} = {number} ns."
            )
