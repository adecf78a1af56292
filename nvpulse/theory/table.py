"""Table I of arXiv:2303.07374, with its misprints mended, evaluated frame by frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nvpulse.errors import InputError
from nvpulse.sequences import SequenceLike, as_timed
from nvpulse.theory.integrals import Integrals
from nvpulse.theory.moments import Array
from nvpulse.theory.path import QUARTER, FramePath, frame_path, running_sum


@dataclass(frozen=True, eq=False)
class TableRow:
    """Columns 3, 4 and 5. Times count in periods, and arrays are indexed by μ or by [μ, ν]."""

    main: Array
    correction: Array
    local_condition: str

    def to_dict(self) -> dict[str, Any]:
        numbers = {"main": self.main, "correction": self.correction}
        return {
            **{key: (values.round(15) + 0.0).tolist() for key, values in numbers.items()},
            "local_condition": self.local_condition,
        }


@dataclass(frozen=True, eq=False)
class _Charges:
    """F or |F| of each frame, its weight with the ramps on either side, and its first moment."""

    values: Array
    weighted: Array
    dipole: Array


def table_one(sequence: SequenceLike) -> dict[str, TableRow]:
    """The main term and the finite-pulse correction of each row, under the paper's names.

    The rule's W is main + 2·correction in rows 1 to 3, and 2·main in rows 4 and 5. The paper gives
    row 7 no correction; here it is all that the short form leaves out of the triple integral.
    """
    timed = as_timed(sequence)
    if not (timed.sequence.has_frames and timed.shape.is_square):
        raise InputError(
            "Table I is for square pulses of 90° and 180° about ±x and ±y. "
            f"`check` takes the same integrals for {timed.name} as it is."
        )
    path = frame_path(timed)
    frames, free, ramps = _frames(path)
    field = _charges(frames, free, ramps, 2 / np.pi, (2 / np.pi) * (1 - 2 / np.pi))
    ising = _charges(np.abs(frames), free, ramps, 1 / 2, 1 / 4 - 1 / np.pi**2)
    overlap = (ramps / QUARTER) ** 2
    short_form = _second_order(field.weighted)
    triple = 6 * Integrals(path).running_field_terms[2][-1]
    return {
        "Disorder-Disorder": _pair(field, field, overlap * (1 - np.pi / 4), "Fast Echo"),
        "Disorder-Ising": _pair(field, ising, overlap * (np.pi / 4 - 2 / 3), "Fast Echo"),
        "Ising-Ising": _pair(
            ising, ising, overlap * (np.pi**2 / 32 - 1 / 4), "Block Symmetrization"
        ),
        "Disorder-Heisenberg": TableRow(field.dipole, np.zeros(3), "Dipole Cancellation"),
        "Ising-Heisenberg": TableRow(ising.dipole, np.zeros(3), "Row Balancing"),
        "Heisenberg-Heisenberg": TableRow(np.zeros(1), np.zeros(1), "Automatically Satisfied"),
        "2nd-Order Disorder": TableRow(short_form, triple - short_form, "Fast Echo"),
    }


def _frames(path: FramePath) -> tuple[Array, Array, Array]:
    """Directions and free times of the frames, and the π/2 pulses between them.

    The first frame comes again at the end, to take its leading ramp.
    """
    shares, is_pulse = path.durations / path.durations.sum(), ~path.is_gap
    frames = np.vstack([path.starts[:1], path.headings[is_pulse]]).round()
    free = np.bincount(np.cumsum(is_pulse), np.where(is_pulse, 0, shares), len(frames))
    return frames, free.astype(float), shares[is_pulse]


def _charges(values: Array, free: Array, ramps: Array, area: float, reach: float) -> _Charges:
    """A ramp of unit length has the given `area`, and the moment `reach` about its frame's edge."""
    before, after = np.append(0, ramps), np.append(ramps, 0)
    begins = running_sum(free + after)[:-1] - 1 / 2
    weights = free + area * (before + after)
    about_begin = free**2 / 2 + area * after * free + reach * (after**2 - before**2)
    return _Charges(values, values * weights[:, None], (weights * begins + about_begin) @ values)


def _pair(a: _Charges, b: _Charges, overlap: Array, condition: str) -> TableRow:
    earlier = running_sum(b.weighted)
    main = 2 * a.weighted.T @ earlier[:-1] - np.outer(a.weighted.sum(axis=0), earlier[-1])
    correction = (overlap * a.values[:-1].T) @ b.values[1:]
    correction -= (overlap * a.values[1:].T) @ b.values[:-1]
    different_axes = 1 - np.eye(3)
    return TableRow(main * different_axes, correction * different_axes, condition)


def _second_order(weighted: Array) -> Array:
    """Row 7, summed into the vector that the commutators leave."""
    first_order = np.cross(weighted, running_sum(weighted)[:-1])
    so_far = running_sum(first_order)
    to_centre = so_far[:-1] + first_order / 2
    return 2 * np.cross(weighted, to_centre).sum(axis=0) - np.cross(weighted.sum(0), so_far[-1])
