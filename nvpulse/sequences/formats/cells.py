"""The cells of one frame as an axis, a sign and a duration."""

import re
from fractions import Fraction

from nvpulse.errors import InputError, quote
from nvpulse.files.numerals import plain_number, snap
from nvpulse.sequences.formats.labels import TAU
from nvpulse.sequences.steps import AXES
from nvpulse.units import exact, plain_signs

_ENTRY_NOISE = 1e-9
_DURATION_NOISE = 1e-12
_IN_TAU = re.compile(r"([^*×/]*?) ?[*×]? ?(?:τ|tau)(?:/([1-9]\d{0,8}))?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.*[\d.]) ?([A-Za-z]+)")


class CellReader:
    """Reads a table's cells, and remembers whether it had to remove float noise.

    A fault's message continues the frame's place: `column 3` + ` is empty.`
    """

    def __init__(self, along: str, decimal_mark: str | None) -> None:
        self._along = along
        self._mark = decimal_mark
        self.snapped = False

    def direction(self, cells: tuple[str | None, ...]) -> tuple[int, int]:
        """The axis and the sign."""
        entries = [self._entry(cell, axis) for cell, axis in zip(cells, AXES, strict=True)]
        used = [axis for axis, entry in enumerate(entries) if entry]
        if not used:
            raise InputError(f" is empty. Put +1 or -1 in one of the {self._along}s x, y and z.")
        if len(used) > 1:
            raise InputError(
                f" has non-zeros in {self._along}s {' and '.join(AXES[axis] for axis in used)}. "
                "A frame lies along one axis: keep one, or split the frame in two."
            )
        return used[0], entries[used[0]]

    def duration(self, cell: str | None) -> tuple[Fraction, str | None]:
        """The number, and the unit if the cell has its own."""
        if cell is None:
            raise InputError(" has no duration: its row ends early. Write 0 for no free time.")
        text = plain_signs(cell[:200]) or "0"
        number, unit, divisor = text, None, 1
        if in_tau := _IN_TAU.fullmatch(text):
            number, unit, divisor = in_tau[1] or "1", TAU, int(in_tau[2] or 1)
        elif with_unit := _WITH_UNIT.fullmatch(text):
            number, unit = with_unit.groups()
        value = self._number(number, ", duration") / divisor
        if value < 0:
            raise InputError(
                f": the duration {quote(cell)} is negative. Give 0 or more; the sign belongs in "
                f"the {self._along} of the axis."
            )
        if "/" in number:
            return value, unit
        # What is simple about a time in seconds shows in nanoseconds.
        scale = 10**9 if value < 1e-4 else 1
        simple = snap(value * scale, _DURATION_NOISE) / scale
        # Digits that name the same float, as `%.18e` prints them, are no change worth a note.
        self.snapped |= float(simple) != float(value)
        return simple, unit

    def _entry(self, cell: str | None, axis: str) -> int:
        place = f", {self._along} {axis}"
        value = self._number(cell or "0", place)
        entry = round(value)
        if abs(entry) > 1 or abs(value - entry) > _ENTRY_NOISE:
            raise InputError(
                f"{place}: {quote(cell)} is not +1, -1 or 0. Lengths belong in the "
                f"{self._along} of durations."
            )
        self.snapped |= entry != value
        return entry

    def _number(self, cell: str, place: str) -> Fraction:
        return exact(plain_number(cell, place, self._mark), place)
