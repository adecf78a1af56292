"""Finding the frame matrix in a table: which cells are x, y, z and the durations.

A *line* is a row or column that holds one of the four; the frames run along the lines.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations, islice

from nvpulse.errors import InputError, quote
from nvpulse.files.numerals import is_numeric
from nvpulse.files.tables import Table
from nvpulse.sequences.formats.labels import (
    DURATION,
    Label,
    bare_unit,
    is_index_label,
    is_remark,
    is_setting,
    is_unit,
    read_label,
)
from nvpulse.sequences.notation import refuse_too_many
from nvpulse.sequences.steps import AXES

ROLES = (*AXES, DURATION)
HOW_TO_LABEL = "Label the rows or the columns x, y, z and duration"
_NEAR_THE_TOP = 100

Rows = dict[int, list[str]]


@dataclass
class Reading:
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
            return tuple(_cell(table, position, line) for line in lines)
        return tuple(_cell(table, line, position) for line in lines)


def readings(table: Table) -> list[Reading]:
    """Every reading that the labels or the shape allow, likeliest first."""
    rows = {index: row for index, row in enumerate(table.rows) if any(row)}
    if not any(is_numeric(cell) for row in rows.values() for cell in row):
        raise InputError("it holds no numbers. A frame matrix has rows x, y, z and duration.")
    top = dict(islice(rows.items(), _NEAR_THE_TOP))
    labelled_rows = (c for c in range(_NEAR_THE_TOP) if _names_axes(_column(top, c)))
    labelled_columns = (r for r, row in top.items() if _names_axes(row))
    if (column := next(labelled_rows, None)) is not None:
        found = [_by_row_labels(table, rows, column)]
    elif (header := next(labelled_columns, None)) is not None:
        found = [_by_header(table, rows, header)]
    else:
        found = _by_shape(table, rows)
    refuse_too_many(len(found[0].positions), "frames")
    if not found[0].positions:
        raise InputError("it holds labels but no frames. Add the numbers.")
    return found


def _cell(table: Table, row: int, column: int) -> str | None:
    cells = table.rows[row] if row < len(table.rows) else []
    return cells[column] if column < len(cells) else "" if table.lettered else None


def _column(rows: Rows, index: int) -> list[str]:
    return [row[index] if index < len(row) else "" for row in rows.values()]


def _names_axes(cells: list[str]) -> bool:
    return {label.role for cell in cells[:_NEAR_THE_TOP] if (label := read_label(cell))} >= {*AXES}


def _counts_up(cells: list[str]) -> bool:
    numbers = [cell.removesuffix(".0") for cell in cells if cell]
    return any(all(n == str(k) for k, n in enumerate(numbers, first)) for first in (0, 1))


def _by_header(table: Table, rows: Rows, header: int) -> Reading:
    body = {index: row for index, row in rows.items() if index > header}
    reading = Reading("row", {}, [])
    _skip(reading, {index: row for index, row in rows.items() if index < header})
    _skip(reading, _pop_remarks(table, body, at_end=True))
    whole = {header: rows[header]} | body
    width = max(map(len, whole.values()))
    _assign(table, reading, {c: _column(whole, c) for c in range(width)})
    reading.positions = list(body)
    _take_units_line(table, reading)
    _note_empty_rows(reading)
    return reading


def _by_row_labels(table: Table, rows: Rows, column: int) -> Reading:
    reading = Reading("column", {}, [])
    remarks = {
        index: row
        for index, row in rows.items()
        if _is_remark(table, row) and not _is_labelled_line(row[column:])
    }
    _skip(reading, remarks)
    lines = {index: row[column:] or [""] for index, row in rows.items() if index not in remarks}
    _assign(table, reading, lines)
    _skip(reading, {k: rows[k][:column] for k in lines if any(rows[k][:column])})
    used = [rows[index] for index in reading.lines.values()]
    reading.positions = _span(used, first=column + 1)
    _take_units_line(table, reading)
    return reading


def _is_labelled_line(cells: list[str]) -> bool:
    """Whether a row that looks like a remark is a line after all. `tau, 50 ns` is a setting."""
    label = read_label(cells[0]) if cells else None
    return label is not None and not is_setting(" ".join(filter(None, cells[:_NEAR_THE_TOP])))


def _assign(table: Table, reading: Reading, lines: Rows) -> None:
    """Give each line, whose first cell is its label, a role, or a reason to be left out."""
    others = {}
    for index, cells in lines.items():
        label = read_label(cells[0]) if cells[0] else None
        if label is None:
            others[index] = cells
            continue
        if reading.lines.setdefault(label.role, index) != index:
            first = table.place(reading.along, reading.lines[label.role])
            raise InputError(
                f"{first} and {table.place(reading.along, index)} are both labelled as "
                f"{label.role}. Keep one."
            )
        if label.role == DURATION:
            reading.duration_label = label
    if not reading.lines.keys() >= {*AXES}:
        raise InputError(f"its labels are not in one row or column. {HOW_TO_LABEL}.")
    for index, (name, *cells) in others.items():
        leads = index < min(reading.lines.values())
        if not any(cells) or ((leads or is_index_label(name)) and _counts_up(cells)):
            continue
        place = table.place(reading.along, index) + (f" ({quote(name)})" if name else "")
        if any(map(is_numeric, cells)):
            raise InputError(
                f"{place} holds numbers, but is not labelled x, y, z or duration. "
                "Label it, or remove it."
            )
        reading.remarks += [name, *filter(None, cells[:_NEAR_THE_TOP])]
        reading.notes.append(f"The text in {place} is not used.")


def _take_units_line(table: Table, reading: Reading) -> None:
    if not reading.positions or DURATION not in reading.lines:
        return
    *axes, duration = (cell or "" for cell in reading.cells(table, reading.positions[0]))
    if is_unit(duration) and not any(map(is_numeric, axes)):
        reading.remarks.append(f"({bare_unit(duration)})")
        del reading.positions[0]


def _by_shape(table: Table, rows: Rows) -> list[Reading]:
    common = Reading("", {}, [])
    titles = _pop_remarks(table, rows, at_end=False)
    _skip(common, titles | _pop_remarks(table, rows, at_end=True))
    if not rows:
        raise InputError(f"it holds no frame matrix. {HOW_TO_LABEL}.")
    columns = sorted({c for row in rows.values() for c, cell in enumerate(row) if cell})
    _refuse_unknown_labels(table, titles, rows, columns)
    _drop_numbering(table, common, rows, columns)
    span = list(range(columns[0], columns[-1] + 1))
    blank_rows, blank_columns = _blank_lines(table, rows, columns)
    found = [
        Reading(across, dict(zip(ROLES, lines, strict=False)), positions)
        for across, filled, blank, positions in (
            ("column", list(rows), blank_rows, span),
            ("row", columns, blank_columns, list(rows)),
        )
        for lines in _line_choices(filled, blank)
    ]
    if not found:
        raise InputError(_wrong_shape(table, rows, columns))
    for reading in found:
        reading.remarks, reading.notes = common.remarks, list(common.notes)
        _note_guesses(table, reading, list(rows) if reading.across == "column" else columns)
    return sorted(found, key=lambda r: (len(r.notes), DURATION not in r.lines))


def _blank_lines(table: Table, rows: Rows, columns: list[int]) -> tuple[set[int], set[int]]:
    """Where blank cells stand for zero, an axis that is never used leaves a blank line."""
    blank_rows = set()
    for index in _near(list(rows)):
        cells = table.rows[index] if index < len(table.rows) else []
        if not any(cells) and (table.lettered or len(cells) > 1):
            blank_rows.add(index)
    first = next(iter(rows))
    there = {c for c in _near(columns) if _cell(table, first, c) is not None}
    return blank_rows, {c for c in there if not any(_column(rows, c))}


def _near(filled: list[int]) -> set[int]:
    if len(filled) >= len(ROLES):
        return set()
    return {near for index in filled for near in range(max(index - 3, 0), index + 4)}


def _line_choices(filled: list[int], blank: set[int]) -> Iterator[list[int]]:
    """The ways to make three or four lines of all the `filled` ones and some `blank` ones."""
    seen = set()
    for count in (4, 3):
        for extra in (
            combinations(sorted(blank), count - len(filled)) if count >= len(filled) else ()
        ):
            lines = sorted([*filled, *extra])
            pattern = tuple(line in extra for line in lines)
            if pattern not in seen and not (count == 4 and pattern[-1]):
                seen.add(pattern)
                yield lines


def _note_guesses(table: Table, reading: Reading, filled: list[int]) -> None:
    if reading.across == "row":
        order = ", ".join(reading.lines)
        reading.notes.append(f"Read as transposed: one frame a row, with the columns {order}.")
        _note_empty_rows(reading)
    reading.notes += [
        f"The blank {table.place(reading.along, index)} was read as {role}."
        for role, index in reading.lines.items()
        if index not in filled
    ]


def _note_empty_rows(reading: Reading) -> None:
    """Without durations, an empty row could also be a frame whose entry is missing."""
    rows = reading.positions
    if rows and DURATION not in reading.lines and rows[-1] - rows[0] >= len(rows):
        reading.notes.append("Empty rows between the frames were skipped.")


def _drop_numbering(table: Table, reading: Reading, rows: Rows, columns: list[int]) -> None:
    """Leave out a first row or column that counts 0, 1, 2, ..., as pandas writes them."""
    first = next(iter(rows))
    if len(rows) > 4 and sum(map(bool, rows[first])) > 2 and _counts_up(rows[first]):
        del rows[first]
        reading.notes.append(f"Skipped the numbering in {table.place('row', first)}.")
    cells = _column(rows, columns[0])
    if len(columns) > 4 and len(rows) > 2 and all(cells) and _counts_up(cells):
        reading.notes.append(f"Skipped the numbering in {table.place('column', columns[0])}.")
        del columns[0]


def _refuse_unknown_labels(table: Table, titles: Rows, rows: Rows, columns: list[int]) -> None:
    """Labels that are not understood may give another order or a unit, so none is skipped."""
    for index, cells in titles.items():
        words = [cell for cell in cells if cell]
        has_axis = any((label := read_label(w)) and label.role in AXES for w in words)
        spans_table = table.separator != " " and 3 <= len(words) >= len(columns) <= 5
        if (has_axis and len(words) > 1) or spans_table:
            raise InputError(
                f"row {index + 1}: the labels {quote(', '.join(words))} are not all understood. "
                f"{HOW_TO_LABEL}."
            )
    names = _column(rows, columns[0])
    if len(rows) > 1 and len(columns) > 1 and all(n[:1].isalpha() for n in names):
        raise InputError(
            f"{table.place('column', columns[0])}: the labels {quote(', '.join(names[:9]))} are "
            f"not all understood. {HOW_TO_LABEL}."
        )


def _wrong_shape(table: Table, rows: Rows, columns: list[int]) -> str:
    widths = {index: len(row) for index, row in rows.items()}
    usual = sorted(widths.values())[len(widths) // 2]
    odd = next((index for index, width in widths.items() if width != usual), None)
    detail = ""
    if odd is not None and not table.lettered:
        detail = f" Row {odd + 1} has {widths[odd]} cells, where others have {usual}."
    return (
        f"its numbers fill {len(rows):,} × {len(columns):,} cells, but a frame matrix is 4×N or "
        f"N×4 (x, y, z, duration), or 3×N with equal gaps.{detail} {HOW_TO_LABEL}, or remove "
        "what is not part of the matrix."
    )


def _span(rows: list[list[str]], first: int) -> list[int]:
    """The columns from the first to the last that holds anything."""
    filled = {c for row in rows for c, cell in enumerate(row) if cell and c >= first}
    return list(range(min(filled), max(filled) + 1)) if filled else []


def _is_remark(table: Table, row: list[str]) -> bool:
    return is_remark(row, spaced=table.separator == " ")


def _pop_remarks(table: Table, rows: Rows, *, at_end: bool) -> Rows:
    """Remove and return the rows of text above the numbers, or below them."""
    popped = {}
    for index in reversed(rows) if at_end else rows:
        row = rows[index]
        if not _is_remark(table, row) or (at_end and not _is_footer(table, row)):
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


def _skip(reading: Reading, rows: Rows) -> None:
    texts = {index: " ".join(filter(None, row)) for index, row in sorted(rows.items())}
    reading.remarks += texts.values()
    if texts:
        shown = [f"row {index + 1} ({quote(text)})" for index, text in islice(texts.items(), 5)]
        more = f", and {len(texts) - 5:,} more" if len(texts) > 5 else ""
        reading.notes.append(f"Read as text, not as frames: {', '.join(shown)}{more}.")
