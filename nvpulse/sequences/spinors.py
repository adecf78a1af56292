"""Rotations of lone spins in SU(2), for many spins at once.

A rotation is kept as the first column (a, b) of its matrix, so a spin that starts along +z ends
with the polarization |a|² − |b|².
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Spinor = tuple[NDArray[np.complex128], NDArray[np.complex128]]


def rotation(across: ArrayLike, along: ArrayLike, phase: ArrayLike = 0.0) -> Spinor:
    """A constant drive that alone would turn by `across` about the axis at `phase`, together with
    a detuning that alone would turn by `along` about z. All three are in radians."""
    across, along = np.asarray(across), np.asarray(along)
    half = np.hypot(across, along) / 2
    scale = -0.5j * np.sinc(half / np.pi)
    return np.cos(half) + scale * along, scale * across * np.exp(1j * np.asarray(phase))


def in_turn(rotations: Iterable[Spinor]) -> Spinor:
    """What the rotations do one after the other, the first one first."""
    steps = iter(rotations)
    a, b = next(steps)
    for c, d in steps:
        a, b = c * a - d.conj() * b, d * a + c.conj() * b
    return a, b


def power(turn: Spinor, counts: ArrayLike) -> Spinor:
    """The rotation `counts` times over; −1 undoes it. `counts` broadcasts against the spins."""
    a, b = turn
    sine = np.hypot(a.imag, abs(b))
    half = np.multiply(counts, np.arctan2(sine, a.real))
    scale = np.sin(half) / np.maximum(sine, 1e-300)
    return np.cos(half) + 1j * scale * a.imag, scale * b


def angle(turn: Spinor) -> NDArray[np.float64]:
    """How far the rotation turns the Bloch vector, from 0 to π."""
    a, b = turn
    return 2 * np.arctan2(np.hypot(a.imag, abs(b)), abs(a.real))
