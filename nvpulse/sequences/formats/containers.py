"""Finding the frame matrix among a file's named parts: JSON keys, variables or worksheets."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from nvpulse.errors import InputError, quote, suggest
from nvpulse.files import Schema, Time, validate
from nvpulse.files.binary import Variables, array_rows
from nvpulse.files.limits import MOST_CELLS, MOST_ROWS, refuse_many
from nvpulse.files.numerals import cell_text, is_numeric
from nvpulse.files.tables import Table
from nvpulse.sequences.formats.labels import DURATION, read_label
from nvpulse.sequences.steps import AXES

Part = TypeVar("Part")


class MatrixFile(Schema):
    """A JSON object around a frame matrix."""

    format: Literal[1] = 1
    name: str | None = None
    unit: str | None = None
    tau: Time | None = None
    t90: Time | None = None
    matrix: list[Any] | None = None
    x: tuple[Any, ...] = ()
    y: tuple[Any, ...] = ()
    z: tuple[Any, ...] = ()
    duration: tuple[Any, ...] = ()


def json_parts(content: Any, place: object) -> tuple[MatrixFile, dict[str, list[Any]]]:
    """The checked keys, and the lists that are named like a matrix's rows."""
    if not isinstance(content, dict):
        content = {"matrix": content}
    lines = {k: v for k, v in content.items() if isinstance(v, list) and read_label(k)}
    rest = {key: value for key, value in content.items() if key not in lines}
    matrices = [key for key in rest if key.lower() in ("matrix", "frames", "frame_matrix")]
    if len(matrices) == 1:
        rest["matrix"] = rest.pop(matrices[0])
    return validate(MatrixFile, rest, place), lines


def json_table(matrix: list[Any] | None, lines: dict[str, list[Any]]) -> Table:
    """From a list of rows, a list of frames as objects, or a list for each of x, y and z."""
    named = {key: _cells(values) for key, values in lines.items()}
    if matrix is None:
        return _labelled(named)
    rows = _json_rows(matrix)
    if len(rows) > len(matrix) and not named:
        return Table(rows, margin=(1, 0))
    return _with_durations(rows, named)


def variables_matrix(variables: Variables, wanted: str | None) -> tuple[Table, list[str]]:
    """The matrix in a .mat or .npz file, and a note on the variables left unused."""
    arrays = {name: array for name, array in variables.items() if array is not None}
    vectors = {
        name: array_rows(array.reshape(1, -1))[0]
        for name, array in arrays.items()
        if read_label(name) and array.size > 1 and array.size == max(array.shape)
    }
    matrices = {n: a for n, a in arrays.items() if a.ndim == 2 and min(a.shape) > 1}
    if wanted is None and _roles(vectors) >= {*AXES} and not matrices:
        table, used = _labelled(vectors), set(vectors)
    else:
        shaped = {n: a for n, a in arrays.items() if a.ndim == 2 and {3, 4} & {*a.shape}}
        likely = {n: a for n, a in shaped.items() if n in matrices} or shaped
        name, array = _choose(shaped if wanted else likely, wanted, "variable", list(variables))
        durations = {n: v for n, v in vectors.items() if _roles({n: v}) == {DURATION} and n != name}
        table, used = _with_durations(array_rows(array), durations), {name, *durations}
    unused = [name for name in variables if name not in used]
    return table, [f"Variables that are not used: {quote(', '.join(unused))}."] if unused else []


def workbook_table(sheets: dict[str, Table], wanted: str | None) -> tuple[Table, list[str]]:
    """The worksheet with the numbers, and a note if others hold anything."""
    counts = {
        n: sum(is_numeric(c) for row in t.rows[:500] for c in row[:500]) for n, t in sheets.items()
    }
    likely = {name: sheets[name] for name, count in counts.items() if count >= 4} or {
        name: table for name, table in sheets.items() if any(map(any, table.rows))
    }
    name, table = _choose(sheets if wanted else likely, wanted, "worksheet", list(sheets))
    others = any(any(map(any, other.rows)) for other in sheets.values() if other is not table)
    return table, [f"Only the worksheet {quote(name)} was read."] if others and not wanted else []


def _choose(
    options: Mapping[str, Part], wanted: str | None, kind: str, every: list[str]
) -> tuple[str, Part]:
    if not options:
        raise InputError(
            f"no {kind} holds a plain 4×N, N×4 or 3×N matrix of real numbers. "
            f"It has: {quote(', '.join(every)) if every else 'none'}."
        )
    names = list(options)
    if wanted is not None:
        names = [n for n in names if n == wanted] or [
            n for n in names if n.lower() == wanted.lower()
        ]
        if not names:
            raise InputError(
                f"no {kind} {quote(wanted)} holds a matrix. {suggest(wanted, options)}"
            )
    if len(names) > 1:
        raise InputError(
            f"several {kind}s could be the frame matrix: {quote(', '.join(names))}. "
            f"Name one after the file, like FILE:{names[0][:40]}."
        )
    return names[0], options[names[0]]


def _roles(lines: Mapping[str, object]) -> set[str]:
    return {label.role for name in lines if (label := read_label(name))}


def _cells(values: list[Any]) -> list[str]:
    refuse_many(len(values), MOST_CELLS, "cells")
    return ["null" if value is None else cell_text(value) for value in values]


def _labelled(lines: dict[str, list[str]]) -> Table:
    """Named lists as labelled rows."""
    if not _roles(lines) >= {*AXES}:
        raise InputError(
            f"it needs a matrix, or all of x, y and z, but has {quote(', '.join(lines))}."
        )
    if len({len(cells) for cells in lines.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(cells)}" for name, cells in lines.items())
        raise InputError(f"its lists differ in length: {lengths}. Give each one value a frame.")
    return Table([[name, *cells] for name, cells in lines.items()], margin=(0, 1))


def _json_rows(matrix: list[Any]) -> list[list[str]]:
    refuse_many(len(matrix), MOST_ROWS, "rows")
    if matrix and all(isinstance(frame, dict) for frame in matrix):
        keys = list(dict.fromkeys(key for frame in matrix for key in frame))
        refuse_many(len(keys) * len(matrix), MOST_CELLS, "cells")
        return [keys, *(_cells([frame.get(key, "") for key in keys]) for frame in matrix)]
    for number, row in enumerate(matrix, start=1):
        if not isinstance(row, list):
            raise InputError(f"row {number} is {quote(row)}, where a list of numbers belongs.")
        if len(row) != len(matrix[0]) and number > 1:
            raise InputError(f"row {number} has {len(row)} values, but row 1 has {len(matrix[0])}.")
    return [_cells(row) for row in matrix]


def _with_durations(rows: list[list[str]], lines: dict[str, list[str]]) -> Table:
    """A matrix of x, y and z, joined with the durations that were stored beside it."""
    if not lines:
        return Table(rows)
    count = len(next(iter(lines.values())))
    shape = (len(rows), len(rows[0]) if rows else 0)
    if shape not in ((3, count), (count, 3)) or count == 3 or len(lines) > 1:
        raise InputError(
            f"it has {quote(', '.join(lines))} beside a {shape[0]}×{shape[1]} matrix, and how "
            "they fit together is not clear. Store x, y, z and duration under those four names."
        )
    axes = rows if shape[0] == 3 else [list(column) for column in zip(*rows, strict=True)]
    return _labelled(dict(zip(AXES, axes, strict=True)) | lines)
