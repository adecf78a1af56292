"""Finding the frame matrix in a table: by its labels, or else by its shape."""

from itertools import islice

from nvpulse.errors import InputError, quote
from nvpulse.files.numerals import is_numeric
from nvpulse.files.tables import Table
from nvpulse.sequences.formats.labels import (
    DURATION,
    bare_unit,
    is_index_label,
    is_setting,
    is_unit,
    read_label,
)
from nvpulse.sequences.formats.reading import (
    HOW_TO_LABEL,
    NEAR_THE_TOP,
    Interpretation,
    Rows,
    column_of,
    counts_up,
    is_remark_row,
    note_empty_rows,
    pop_remarks,
    skip_as_text,
)
from nvpulse.sequences.formats.unlabelled import unlabelled_readings
from nvpulse.sequences.notation import refuse_too_many
from nvpulse.sequences.steps import AXES


def readings(table: Table) -> list[Interpretation]:
    """Every reading that the labels or the shape allow, likeliest first."""
    rows = {index: row for index, row in enumerate(table.rows) if any(row)}
    if not any(is_numeric(cell) for row in rows.values() for cell in row):
        raise InputError("it holds no numbers. A frame matrix has rows x, y, z and duration.")
    top = dict(islice(rows.items(), NEAR_THE_TOP))
    labelled_rows = (c for c in range(NEAR_THE_TOP) if _names_axes(column_of(top, c)))
    labelled_columns = (r for r, row in top.items() if _names_axes(row))
    if (column := next(labelled_rows, None)) is not None:
        found = [_by_row_labels(table, rows, column)]
    elif (header := next(labelled_columns, None)) is not None:
        found = [_by_header(table, rows, header)]
    else:
        found = unlabelled_readings(table, rows)
    refuse_too_many(len(found[0].positions), "frames")
    if not found[0].positions:
        raise InputError("it holds labels but no frames. Add the numbers.")
    return found


def _names_axes(cells: list[str]) -> bool:
    return {label.role for cell in cells[:NEAR_THE_TOP] if (label := read_label(cell))} >= {*AXES}


def _by_header(table: Table, rows: Rows, header: int) -> Interpretation:
    body = {index: row for index, row in rows.items() if index > header}
    reading = Interpretation("row", {}, [])
    skip_as_text(reading, {index: row for index, row in rows.items() if index < header})
    skip_as_text(reading, pop_remarks(table, body, at_end=True))
    whole = {header: rows[header]} | body
    width = max(map(len, whole.values()))
    _assign(table, reading, {c: column_of(whole, c) for c in range(width)})
    reading.positions = list(body)
    _take_units_line(table, reading)
    note_empty_rows(reading)
    return reading


def _by_row_labels(table: Table, rows: Rows, column: int) -> Interpretation:
    reading = Interpretation("column", {}, [])
    remarks = {
        index: row
        for index, row in rows.items()
        if is_remark_row(table, row) and not _is_labelled_line(row[column:])
    }
    skip_as_text(reading, remarks)
    lines = {index: row[column:] or [""] for index, row in rows.items() if index not in remarks}
    _assign(table, reading, lines)
    skip_as_text(reading, {k: rows[k][:column] for k in lines if any(rows[k][:column])})
    used = [rows[index] for index in reading.lines.values()]
    reading.positions = _span(used, first=column + 1)
    _take_units_line(table, reading)
    return reading


def _is_labelled_line(cells: list[str]) -> bool:
    """Whether a row that looks like a remark is a line after all. `tau, 50 ns` is a setting."""
    label = read_label(cells[0]) if cells else None
    return label is not None and not is_setting(" ".join(filter(None, cells[:NEAR_THE_TOP])))


def _assign(table: Table, reading: Interpretation, lines: Rows) -> None:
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
        if not any(cells) or ((leads or is_index_label(name)) and counts_up(cells)):
            continue
        place = table.place(reading.along, index) + (f" ({quote(name)})" if name else "")
        if any(map(is_numeric, cells)):
            raise InputError(
                f"{place} holds numbers, but is not labelled x, y, z or duration. "
                "Label it, or remove it."
            )
        reading.remarks += [name, *filter(None, cells[:NEAR_THE_TOP])]
        reading.notes.append(f"Read as text, not as frames: {place}.")


def _take_units_line(table: Table, reading: Interpretation) -> None:
    if not reading.positions or DURATION not in reading.lines:
        return
    *axes, duration = (cell or "" for cell in reading.cells(table, reading.positions[0]))
    if is_unit(duration) and not any(map(is_numeric, axes)):
        reading.remarks.append(f"({bare_unit(duration)})")
        del reading.positions[0]


def _span(rows: list[list[str]], first: int) -> list[int]:
    """The columns from the first to the last that holds anything."""
    filled = {c for row in rows for c, cell in enumerate(row) if cell and c >= first}
    return list(range(min(filled), max(filled) + 1)) if filled else []
