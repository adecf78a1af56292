"""The readings that the shape of a table without labels allows."""

from collections.abc import Iterator
from itertools import combinations

from nvpulse.errors import InputError, quote
from nvpulse.files.tables import Table
from nvpulse.sequences.formats.labels import (
    DURATION,
    read_label,
)
from nvpulse.sequences.formats.reading import (
    HOW_TO_LABEL,
    ROLES,
    Interpretation,
    Rows,
    cell_at,
    column_of,
    counts_up,
    note_empty_rows,
    pop_remarks,
    skip_as_text,
)
from nvpulse.sequences.steps import AXES


def unlabelled_readings(table: Table, rows: Rows) -> list[Interpretation]:
    common = Interpretation("", {}, [])
    titles = pop_remarks(table, rows, at_end=False)
    skip_as_text(common, titles | pop_remarks(table, rows, at_end=True))
    if not rows:
        raise InputError(f"it holds no frame matrix. {HOW_TO_LABEL}.")
    columns = sorted({c for row in rows.values() for c, cell in enumerate(row) if cell})
    _refuse_unknown_labels(table, titles, rows, columns)
    _drop_numbering(table, common, rows, columns)
    span = list(range(columns[0], columns[-1] + 1))
    blank_rows, blank_columns = _blank_lines(table, rows, columns)
    found = [
        Interpretation(across, dict(zip(ROLES, lines, strict=False)), positions)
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
    there = {c for c in _near(columns) if cell_at(table, first, c) is not None}
    return blank_rows, {c for c in there if not any(column_of(rows, c))}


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


def _note_guesses(table: Table, reading: Interpretation, filled: list[int]) -> None:
    if reading.across == "row":
        order = ", ".join(reading.lines)
        reading.notes.append(f"Read as transposed: one frame a row, with the columns {order}.")
        note_empty_rows(reading)
    reading.notes += [
        f"The blank {table.place(reading.along, index)} was read as {role}."
        for role, index in reading.lines.items()
        if index not in filled
    ]


def _drop_numbering(table: Table, reading: Interpretation, rows: Rows, columns: list[int]) -> None:
    """Leave out a first row or column that counts 0, 1, 2, ..., as pandas writes them."""
    first = next(iter(rows))
    if len(rows) > 4 and sum(map(bool, rows[first])) > 2 and counts_up(rows[first]):
        del rows[first]
        reading.notes.append(f"Skipped the numbering in {table.place('row', first)}.")
    cells = column_of(rows, columns[0])
    if len(columns) > 4 and len(rows) > 2 and all(cells) and counts_up(cells):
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
    names = column_of(rows, columns[0])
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
