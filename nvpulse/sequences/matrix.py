"""The paper's 4×N frame matrix: rows x, y, z and duration."""

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nvpulse.errors import InputError, quote
from nvpulse.sequences.notation import refuse_too_many
from nvpulse.sequences.steps import AXES, Frame
from nvpulse.units import exact, format_exact, parse_time, unit_scale


def matrix_to_frames(
    matrix: ArrayLike, unit: str | None = None
) -> tuple[tuple[Frame, ...], Fraction | None]:
    """The frames, and τ (the shortest gap) if the durations are in a unit of time."""
    cells = np.asarray(matrix, dtype=object)
    if cells.ndim != 2 or cells.shape[0] != 4 or cells.shape[1] == 0:
        raise InputError(
            f"A frame matrix has four equally long rows (x, y, z, duration), not the shape "
            f"{cells.shape}."
        )
    refuse_too_many(cells.shape[1], "columns")
    columns = [_column(column, number) for number, column in enumerate(cells.T, start=1)]
    shortest = min((frame.length for frame in columns if frame.length), default=None)
    if shortest is None:
        raise InputError("Every duration in the frame matrix is zero. Give at least one a length.")
    if unit is None and not Fraction(1, 4) <= shortest <= 2:
        raise InputError(
            f"The durations have no unit, and the shortest, {format_exact(shortest)}, is not "
            "between 0.25 and 2, so they do not count in τ. Name the unit, like --unit ns "
            "(or --unit tau)."
        )
    if unit is None or unit.lower() in ("tau", "τ"):
        return tuple(columns), None
    tau = parse_time(shortest * unit_scale(unit, "s", "unit"), "shortest duration")
    return tuple(Frame(f.axis, f.sign, f.length / shortest) for f in columns), tau


def frames_to_matrix(frames: tuple[Frame, ...]) -> NDArray[np.float64]:
    return np.array([(*frame.direction, frame.length) for frame in frames], dtype=float).T


def _column(column: NDArray[np.object_], number: int) -> Frame:
    place = f"column {number}"
    entries = [exact(column[axis], f"{place}, row {name}") for axis, name in enumerate(AXES)]
    used = [axis for axis, entry in enumerate(entries) if entry]
    if not used:
        raise InputError(f"{place} is empty. Put +1 or -1 in one of the rows x, y and z.")
    if len(used) > 1:
        rows = " and ".join(AXES[axis] for axis in used)
        raise InputError(
            f"{place} has non-zeros in rows {rows}. A frame lies along one axis: "
            "keep one, or split the column."
        )
    if abs(entries[used[0]]) != 1:
        raise InputError(
            f"{place}, row {AXES[used[0]]}: {quote(column[used[0]])} is not +1, -1 or 0. "
            "Lengths belong in the fourth row."
        )
    duration = exact(column[3], f"{place}, duration")
    if duration < 0:
        raise InputError(
            f"{place}: the duration {format_exact(duration)} is negative. "
            "Give 0 or more; the sign belongs in the axis row."
        )
    return Frame(used[0], int(entries[used[0]]), duration)
