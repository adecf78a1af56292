"""The rules as running sums over frame codes, compiled, in the form of the paper's Table I.

A pulse counts by lengthening the frames on both sides of it. What is left over depends only on
neighbouring frames, and is summed in `joint_sums`. Given integers, every sum is exact.
"""

import numpy as np
from numpy.typing import NDArray

from nvpulse.design.kernels.frame_codes import SKIP, VECTORS, Codes
from nvpulse.jit import inner, kernel

Sums = NDArray[np.int64] | NDArray[np.float64]

DISORDER, ISING, PARITY, CHIRALITY, ISING_OVERLAP, MIXED_OVERLAP, TERMS = 0, 3, 6, 9, 12, 15, 24


def _joint_table() -> NDArray[np.int64]:
    table = np.zeros((6, 6, TERMS), dtype=np.int64)
    for before, after in np.ndindex(6, 6):
        a, b = VECTORS[before], VECTORS[after]
        if a @ b == 0:
            parity = np.roll(a, 1) * np.roll(b, 2) + np.roll(a, 2) * np.roll(b, 1)
            mixed = np.outer(a, b * b) - np.outer(b, a * a)
            order_zero = np.r_[a + b, 3 * (a * a + b * b) - 2, parity, np.cross(a, b)]
            table[before, after] = np.r_[order_zero, np.cross(a * a, b * b), mixed.ravel()]
    return table


JOINTS = _joint_table()
"""What one π/2 pulse between two frames adds to the sums that start at the offsets above."""


@inner
def joint_sums(codes: Codes, totals: NDArray[np.int64]) -> None:
    """Sum `JOINTS` round the cycle, into `totals`."""
    totals[:] = 0
    before = codes[-2] if codes[-1] == SKIP else codes[-1]
    for after in codes:
        if after != SKIP:
            for term in range(TERMS):
                totals[term] += JOINTS[before, after, term]
            before = after


@kernel
def weigh(codes: Codes, lengths: Sums, times: Sums, charges: Sums, weights: Sums) -> None:
    """Each frame's ∫f into `charges` and its ∫f² into `weights`.

    `times` holds τ for the axes x, y and z, then what two pulses add to ∫|f| (4·t90/π) and to
    ∫f² (t90). Neighbouring frames must differ.
    """
    for index, code in enumerate(codes):
        if code == SKIP:
            charges[index] = weights[index] = 0
        else:
            gap = lengths[index] * times[code % 3]
            charges[index] = gap + times[3] if code < 3 else -gap - times[3]
            weights[index] = gap + times[4]


@kernel
def row_sums(codes: Codes, values: Sums) -> tuple[float, float, float]:
    x = y = z = 0 * values[0]
    for index, code in enumerate(codes):
        x += values[index] * (code % 3 == 0)
        y += values[index] * (code % 3 == 1)
        z += values[index] * (code % 3 == 2)
    return x, y, z


@kernel
def ordered_sums(codes: Codes, first: Sums, second: Sums, out: Sums) -> None:
    """T²·W[first on axis μ, second on axis ν], into `out[μ, ν]`."""
    out[:] = 0
    x = y = z = 0 * first[0]
    for index, code in enumerate(codes):
        axis, a, b = code % 3, first[index], second[index]
        out[axis, 0] += a * (2 * x + b * (axis == 0))
        out[axis, 1] += a * (2 * y + b * (axis == 1))
        out[axis, 2] += a * (2 * z + b * (axis == 2))
        x += b * (axis == 0)
        y += b * (axis == 1)
        z += b * (axis == 2)
    for axis, total in enumerate(row_sums(codes, first)):
        out[axis, 0] -= total * x
        out[axis, 1] -= total * y
        out[axis, 2] -= total * z


@kernel
def second_order_sums(codes: Codes, charges: Sums) -> tuple[float, float, float]:
    """2T³ times the triple integral of `disorder-2`, whether or not `disorder` holds."""
    all_x, all_y, all_z = row_sums(codes, charges)
    x = y = z = out_x = out_y = out_z = 0 * charges[0]
    for index, code in enumerate(codes):
        axis, charge = code % 3, charges[index]
        # With b the charge so far and a the charge to come: 4ab − a² − b².
        from_x = 6 * x * (all_x - x) - all_x * all_x
        from_y = 6 * y * (all_y - y) - all_y * all_y
        from_z = 6 * z * (all_z - z) - all_z * all_z
        on_x, on_y, on_z = charge * (axis == 0), charge * (axis == 1), charge * (axis == 2)
        out_x += on_x * (from_y + from_z)
        out_y += on_y * (from_x + from_z)
        out_z += on_z * (from_x + from_y)
        x, y, z = x + on_x, y + on_y, z + on_z
    return out_x, out_y, out_z
