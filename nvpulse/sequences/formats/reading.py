"""One reading of a table: which cells are x, y, z and the durations, and which are text.

A *line* is a row or column that holds one of the four; the frames run along the lines.
"""

from dataclasses import dataclass, field
from itertools import islice

from nvpulse.errors import quote
from nvpulse.files.numerals import is_numeric
from nvpulse.files.tables import Table
from nvpulse.sequences.formats.labels import (
    DURATION,
    Label,
    is_remark,
    is_unit,
)
from nvpulse.sequences.steps import AXES

ROLES = (*AXES, DURATION)
HOW_TO_LABEL = "Label the rows or the columns x, y, z and duration"
NEAR_THE_TOP = 100

Rows = dict[int, list[str]]


@dataclass
class Interpretation:
    """One way to read a table. Each frame is one `across` (row or column) at a position."""

    across: str
    lines: dict[str, int]
    positions: list[int]
    duration_label: Label = field(default=Label(DURATION))
    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def along(self) -> str:
        return "row" if self.across == "column" else "column"

    def cells(self, table: Table, position: int) -> tuple[str | None, ...]:
        """One frame's x, y, z and, if there is one, duration. None is a cell that is not there."""
        lines = [self.lines[role] for role in ROLES if role in self.lines]
        if self.across == "row":
            return tuple(cell_at(table, position, line) for line in lines)
        return tuple(cell_at(table, line, position) for line in lines)


def cell_at(table: Table, row: int, column: int) -> str | None:
    cells = table.rows[row] if row < len(table.rows) else []
    return cells[column] if column < len(cells) else "" if table.lettered else None


def column_of(rows: Rows, index: int) -> list[str]:
    return [row[index] if index < len(row) else "" for row in rows.values()]


def counts_up(cells: list[str]) -> bool:
    numbers = [cell.removesuffix(".0") for cell in cells if cell]
    return any(all(n == str(k) for k, n in enumerate(numbers, first)) for first in (0, 1))


def is_remark_row(table: Table, row: list[str]) -> bool:
    return is_remark(row, spaced=table.separator == " ")


def pop_remarks(table: Table, rows: Rows, *, at_end: bool) -> Rows:
    """Remove and return the rows of text above the numbers, or below them."""
    popped = {}
    for index in reversed(rows) if at_end else rows:
        row = rows[index]
        if not is_remark_row(table, row) or (at_end and not _is_footer(table, row)):
            break
        popped[index] = row
    for index in popped:
        del rows[index]
    return popped


def _is_footer(table: Table, row: list[str]) -> bool:
    """A sentence, as opposed to durations that were written in symbols."""
    words = [cell for cell in row if cell]
    is_prose = len(words) == 1 or (table.separator == " " and len(set(words)) == len(words))
    return is_prose and not any(is_numeric(word) or is_unit(word) for word in words)


def skip_as_text(reading: Interpretation, rows: Rows) -> None:
    texts = {index: " ".join(filter(None, row)) for index, row in sorted(rows.items())}
    reading.remarks += texts.values()
    if texts:
        shown = [f"row {index + 1} ({quote(text)})" for index, text in islice(texts.items(), 5)]
        more = f", and {len(texts) - 5:,} more" if len(texts) > 5 else ""
        reading.notes.append(f"Read as text, not as frames: {', '.join(shown)}{more}.")


def note_empty_rows(reading: Interpretation) -> None:
    """Without durations, an empty row could also be a frame whose entry is missing."""
    rows = reading.positions
    if rows and DURATION not in reading.lines and rows[-1] - rows[0] >= len(rows):
        reading.notes.append("Empty rows between the frames were skipped.")
