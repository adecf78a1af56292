"""The exact dynamics of two spins under a list of steps, for many draws at once.

Arrays hold `LANES` draws side by side in single precision, so that the loops over draws compile
to vector instructions. Entry (i, j) of a 4×4 matrix starts at (8i + 2j)·LANES, real parts first.
"""

import numpy as np
from numpy.typing import NDArray

from nvpulse.design.kernels.frame_codes import (
    NEXT_ORIENTATION,
    ORIENTATION_OF,
    PULSE_PHASE,
    SKIP,
    Codes,
)
from nvpulse.jit import inner, kernel
from nvpulse.types import Reals

Lanes = NDArray[np.float32]
Propagators = NDArray[np.complex128]
Kinds = NDArray[np.int32]
Axes = NDArray[np.complex128]
"""For each draw, what pulses about +x, +y, −x and −y really get; ideally 1, i, −1 and −i."""

LANES = 32
MATRIX = 32 * LANES
PULSE_KINDS = 20
"""What can follow a gap: one of four π/2 pulses, or two of them."""
ALL_STARTS = np.ones((3, LANES), dtype=np.float32)
"""How much the starts along x, y and z count in each lane's loss. They add up to 3."""

_SPIN = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
_SAME_AXIS = np.tile(np.eye(3, dtype=np.int32), (2, 2))
_FIRST, _SECOND = np.kron(_SPIN, np.eye(2)), np.kron(np.eye(2), _SPIN)


def gap_and_pulses(
    fields: Reals, couplings: Reals, axes: Axes, form: Reals, gaps: Reals, t90: float
) -> tuple[Propagators, Propagators]:
    """For each draw, the propagators of the `gaps` and of π/2 pulses about +x, +y, −x and −y.

    `fields` (draws × 1 or 2 spins) and `couplings` are in Hz, and `form` is (gx, gy, gz).
    `gaps` are in seconds, either the same for all draws or a row for each.
    """
    if fields.shape[1] == 1:
        spin, energies = _SPIN, fields[:, :, None] * _SPIN[2]
    else:
        operators = [_FIRST[2], _SECOND[2], np.einsum("a,aij,ajk->ik", form, _FIRST, _SECOND)]
        spin = _FIRST + _SECOND
        energies = np.tensordot(np.column_stack([fields, couplings]), np.array(operators), 1)
    drives = np.multiply.outer(axes.real / 4, spin[0]) + np.multiply.outer(axes.imag / 4, spin[1])
    return (
        _propagators(energies[:, None] * gaps[..., None, None]),
        _propagators(energies[:, None] * t90 + drives),
    )


def _propagators(turns: Propagators) -> Propagators:
    values, vectors = np.linalg.eigh(turns)
    return vectors * np.exp(-2j * np.pi * values)[..., None, :] @ vectors.conj().swapaxes(-1, -2)


def slots(gaps: Propagators, pulses: Propagators) -> Propagators:
    """Each gap with each kind of pulses after it, in the order of `joint_kinds`."""
    once = pulses[:, None] @ gaps[:, :, None]
    twice = pulses[:, None, None] @ once[:, :, :, None]
    both = np.concatenate([once, twice.reshape(*gaps.shape[:2], 16, *gaps.shape[2:])], axis=2)
    return both.reshape(len(gaps), -1, *gaps.shape[2:])


def in_lanes(propagators: Propagators) -> Lanes:
    """From draws × kinds × entries to groups of draws × kinds × (entries × `LANES`)."""
    parts = propagators.astype(np.complex64, order="C").view(np.float32)
    grouped = parts.reshape(len(parts) // LANES, LANES, parts.shape[1], -1).transpose(0, 2, 3, 1)
    lanes = _aligned(grouped.size)
    lanes[:] = grouped.ravel()
    return lanes.reshape(*grouped.shape[:2], -1)


def _aligned(size: int) -> Lanes:
    """Zeros that start on a cache line."""
    room = np.zeros(size + 16, dtype=np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + size]


def workspace() -> Lanes:
    return _aligned(2 * MATRIX).reshape(2, MATRIX)


@kernel
def joint_kinds(walk: Codes, kinds: Kinds, table: Lanes) -> int:
    """Name the pulses after each gap, into `kinds`, and count the π/2 rotations.

    The count is 0 if the walk leaves a net rotation, and so is not a whole period. If `table`
    holds two lengths of gap, the second is for gaps along z, which is the axis of the first frame.
    """
    along_z = len(table) - PULSE_KINDS
    first = orientation = ORIENTATION_OF[walk[0]]
    turns = len(kinds)
    for slot in range(len(kinds)):
        middle, kind = walk[2 * slot + 1], 0
        if middle != SKIP:
            kind = 4 + 4 * PULSE_PHASE[orientation, middle]
            orientation = NEXT_ORIENTATION[orientation, middle]
            turns += 1
        after = walk[2 * slot + 2] if slot + 1 < len(kinds) else walk[0]
        kind += PULSE_PHASE[orientation, after]
        kinds[slot] = kind + along_z * _SAME_AXIS[walk[0], walk[2 * slot]]
        orientation = NEXT_ORIENTATION[orientation, after]
    return turns if orientation == first else 0


@inner
def _multiply(left: Lanes, right: Lanes, out: Lanes) -> None:
    for i in range(4):
        for j in range(4):
            for lane in range(LANES):
                real = imaginary = np.float32(0)
                for k in range(4):
                    a, b = (8 * i + 2 * k) * LANES + lane, (8 * k + 2 * j) * LANES + lane
                    # In this order, each product fuses with its addition.
                    real = real + left[a] * right[b] - left[a + LANES] * right[b + LANES]
                    imaginary = imaginary + left[a] * right[b + LANES] + left[a + LANES] * right[b]
                out[(8 * i + 2 * j) * LANES + lane] = real
                out[(8 * i + 2 * j + 1) * LANES + lane] = imaginary


_STARTS = np.array([[1, 1, 1, 1], [1, 1j, 1j, -1], [2, 0, 0, 0]]) / 2
_OPPOSITES = np.array([[1, -1, -1, 1], [1, -1j, -1j, -1], [0, 0, 0, 2]]) / 2
# Both spins along the start count +1, both against it −1, and the two mixed states nothing.
_OVERLAPS = np.array(
    [
        np.outer(end.conj(), start).ravel()
        for start, opposite in zip(_STARTS, _OPPOSITES, strict=True)
        for end in (start, opposite)
    ],
    dtype=np.complex64,
)


@inner
def _subtract_polarization(propagator: Lanes, starts: Lanes, share: float, losses: Lanes) -> None:
    for overlap in range(6):
        weight = np.float32(share / 3 * (1 - 2 * (overlap % 2)))
        for lane in range(LANES):
            real = imaginary = np.float32(0)
            for entry in range(16):
                factor, at = _OVERLAPS[overlap, entry], 2 * entry * LANES + lane
                real += factor.real * propagator[at] - factor.imag * propagator[at + LANES]
                imaginary += factor.real * propagator[at + LANES] + factor.imag * propagator[at]
            losses[lane] -= (
                weight * starts[overlap // 2, lane] * (real * real + imaginary * imaginary)
            )


@kernel
def pair_losses(
    table: Lanes, starts: Lanes, kinds: Kinds, periods: float, work: Lanes, losses: Lanes
) -> None:
    """The polarization that one group of draws has lost after `periods`, into `losses`.

    It is read at the powers of two on either side, which smooths it and needs only squaring.
    """
    now, spare = work[0], work[1]
    _multiply(table[kinds[1]], table[kinds[0]], now)
    for kind in kinds[2:]:
        _multiply(table[kind], now, spare)
        now, spare = spare, now
    if periods < 1:
        losses[:] = periods
        _subtract_polarization(now, starts, periods, losses)
        return
    while periods >= 2:
        _multiply(now, now, spare)
        now, spare = spare, now
        periods /= 2
    losses[:] = 1
    _subtract_polarization(now, starts, 2 - periods, losses)
    _multiply(now, now, spare)
    _subtract_polarization(spare, starts, periods - 1, losses)


@inner
def _turn_spins(step: Lanes, spins: Lanes, out: Lanes) -> None:
    for lane in range(LANES):
        a, b, c, d = lane, LANES + lane, 2 * LANES + lane, 3 * LANES + lane
        p, q, r, s = step[a], step[b], step[c], step[d]
        w, x, y, z = spins[a], spins[b], spins[c], spins[d]
        out[a] = p * w - q * x - r * y - s * z
        out[b] = p * x + q * w - r * z + s * y
        out[c] = r * w - s * x + p * y + q * z
        out[d] = r * x + s * w + p * z - q * y


@inner
def single_loss(singles: Lanes, kinds: Kinds, periods: float, work: Lanes) -> float:
    """Roughly what uncoupled spins lose, at a twentieth of the cost of one group of pairs."""
    now, spare = work[0], work[1]
    _turn_spins(singles[kinds[1]], singles[kinds[0]], now)
    for kind in kinds[2:]:
        _turn_spins(singles[kind], now, spare)
        now, spare = spare, now
    total = 0.0
    for lane in range(LANES):
        sine = now[LANES + lane] ** 2 + now[2 * LANES + lane] ** 2 + now[3 * LANES + lane] ** 2
        grown = 2 * sine * periods * periods
        total += grown / (1 + grown)
    return 2 / 3 * total / LANES
