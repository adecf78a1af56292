"""Numbers as people write them: decimal commas, separated thousands and float noise."""

import re
from collections.abc import Iterable
from fractions import Fraction

from nvpulse.errors import InputError, quote
from nvpulse.units import plain_signs

_DIGITS = re.compile(r"([+-]?) ?(\d[\d.,' ]{0,60}\d|\d)(?![\d,'])(.*)", re.DOTALL)
_NUMERIC = re.compile(
    r"[+-]? ?(?:\d[\d.,']{0,80}+|\.\d{1,80}+)(?: \d{3}[\d.,]{0,40}+){0,4}(?:e[+-]?\d{1,4})?"
    r"(?:/\d+)?[ *]{0,3}(?:[pnum]?s(?:ec)?|tau|τ)?",
    re.IGNORECASE,
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"\d+(?:[.,]\d+)?")
_ONE_MARK = re.compile(r"\d+([.,])\d+")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number, with or without a unit of time."""
    text = plain_signs(cell)
    if not _NUMERIC.fullmatch(text):
        return False
    parts = _DIGITS.fullmatch(text)
    return parts is None or any(p.fullmatch(parts[2]) for p in (_PLAIN, _GROUPED))


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The decimal mark of a table, judged by the numbers that read one way only.

    None means that `1.250` and `1,250` cannot be read. Semicolons hint at a decimal comma, but
    do not prove it.
    """
    marks = set()
    for cell in cells:
        parts = _DIGITS.fullmatch(plain_signs(cell))
        single = parts and _ONE_MARK.fullmatch(parts[2])
        if parts and single and not _reads_either_way(parts) and is_numeric(cell):
            marks.add(single[1])
    if not marks:
        return None if separator == ";" else "."
    return marks.pop() if len(marks) == 1 else None


def plain_number(cell: str, place: str, mark: str | None = ".") -> str:
    """`cell` with a decimal point and no thousands separators. Any unit stays as it is."""
    text = plain_signs(cell).strip()
    parts = _DIGITS.fullmatch(text)
    if parts is None:
        return text
    sign, digits, rest = parts.groups()
    if _reads_either_way(parts) and digits[-4] != mark:
        whole, decimals = digits[:-4], digits[-3:]
        raise InputError(
            f"{place}: {quote(cell)} could mean {whole}{decimals} or {whole}.{decimals}. Write "
            f"{whole}{decimals}, or {whole}.{decimals}0 with a fourth decimal."
        )
    grouped = not _ONE_MARK.fullmatch(digits) and _GROUPED.fullmatch(digits)
    if grouped:
        digits = digits.replace(grouped[1], "")
    return sign + digits.replace(",", ".") + rest if grouped or _PLAIN.fullmatch(digits) else text


def cell_text(value: object) -> str:
    """A stored value as a cell. A true number is written so that it reads one way only."""
    if isinstance(value, str):
        return " ".join(value.split())
    text = str(value)
    return f"{text}0" if text[-4:-3] == "." and text[-3:].isdigit() else text


def snap(value: Fraction, tolerance: float) -> Fraction:
    """The short decimal or simple fraction within a relative `tolerance`, if there is one."""
    for simple in (Fraction(f"{float(value):.7g}"), value.limit_denominator(360)):
        if abs(simple - value) <= abs(value) * tolerance:
            return simple
    return value


def _reads_either_way(parts: re.Match[str]) -> bool:
    return bool(_EITHER_WAY.fullmatch(parts[2])) and not re.match(r"[eE][+-]?\d", parts[3])
