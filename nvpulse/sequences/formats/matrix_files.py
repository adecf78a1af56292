"""Writing a frame matrix, in files that read back as the same sequence."""

import io
import json
from fractions import Fraction

import numpy as np

from nvpulse.errors import InputError
from nvpulse.sequences.formats.native import time_text
from nvpulse.sequences.sequence import Sequence
from nvpulse.sequences.steps import AXES
from nvpulse.units import format_exact

MATRIX_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".json", ".npy", ".mat")
_LABELS = (*AXES, "duration (tau)")
_WIDEST_SHEET = 16_384


def matrix_file(sequence: Sequence, suffix: str) -> bytes:
    """Rows x, y, z and duration in τ; a bare array is in seconds if the sequence has its own τ."""
    if sequence.tau_from != "edges":
        raise InputError(
            f"{sequence.name} counts τ between pulse centres, for which a matrix has no place. "
            "Save it as .toml, or convert it at one τ and t90."
        )
    if suffix in (".npy", ".mat"):
        return _array_file(sequence, suffix)
    columns = [(*frame.direction, frame.length) for frame in sequence.frames]
    lines = dict(zip(_LABELS, zip(*columns, strict=True), strict=True))
    own = {"tau": sequence.tau, "t90": sequence.t90}
    times = {key: time_text(time) for key, time in own.items() if time is not None}
    if suffix == ".json":
        values = {label: [_number(n) for n in line] for label, line in lines.items()}
        content = {"format": 1, "name": sequence.name, **times, **values}
        entries = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        return ("{\n" + ",\n".join(entries) + "\n}\n").encode()
    titles = [f"{key} = {time}" for key, time in times.items()]
    if suffix == ".xlsx":
        return _workbook(titles, [[label, *map(_number, line)] for label, line in lines.items()])
    separator = "," if suffix == ".csv" else "\t"
    rows = [separator.join([k, *(str(_number(n)) for n in line)]) for k, line in lines.items()]
    return "".join(f"{line}\n" for line in [*(f"# {title}" for title in titles), *rows]).encode()


def _number(value: int | Fraction) -> int | float | str:
    """A plain number where that is exact, else a fraction as text."""
    text = format_exact(Fraction(value))
    return text if "/" in text else int(value) if value.denominator == 1 else float(text)


def _workbook(titles: list[str], rows: list[list[int | float | str]]) -> bytes:
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    sheet = book.create_sheet("frames")
    too_wide = len(rows[0]) > _WIDEST_SHEET
    for row in [*([title] for title in titles), *(zip(*rows, strict=True) if too_wide else rows)]:
        sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _array_file(sequence: Sequence, suffix: str) -> bytes:
    if sequence.t90 is not None:
        raise InputError(
            f"{sequence.name} has a t90 of its own, for which a {suffix} matrix has no place. "
            "Save it as .toml, .csv, .xlsx or .json."
        )
    matrix = sequence.to_matrix()
    if sequence.tau is not None:
        matrix[3] = [float(frame.length * sequence.tau) for frame in sequence.frames]
    buffer = io.BytesIO()
    if suffix == ".npy":
        np.save(buffer, matrix)
    else:
        from scipy.io import savemat

        savemat(buffer, {"frames": matrix})
    return buffer.getvalue()
