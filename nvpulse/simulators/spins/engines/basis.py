"""Operators and states in the Sz basis. Spin i is bit i of an index, and a set bit is down."""

import cmath
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from nvpulse.simulators.spins.draws import Draws
from nvpulse.types import Complexes, Reals


def magnetisation(spins: int) -> Reals:
    """The diagonal of the total Sz."""
    return spins / 2 - np.bitwise_count(np.arange(2**spins))


@cache
def total_sx(spins: int) -> Reals:
    index = np.arange(2**spins)
    return 0.5 * (np.bitwise_count(index[:, None] ^ index) == 1)


def total_spin(spins: int, direction: Sequence[float]) -> Complexes:
    """The total spin along `direction`."""
    x, y, z = direction
    m = magnetisation(spins)
    return np.asarray(total_sx(spins) * (x - 1j * y * (m[:, None] - m)) + z * np.diag(m))


def leading_spin(spins: int, count: int, direction: Sequence[float]) -> Complexes:
    """The total spin of the first `count` spins along `direction`."""
    return np.asarray(np.kron(np.eye(2 ** (spins - count)), total_spin(count, direction)), complex)


def static_hamiltonians(draws: Draws, interaction: tuple[float, float, float]) -> Reals:
    """H/2π without the drive, for each draw. It is real, whatever the interaction."""
    gx, gy, gz = interaction
    spins = draws.fields.shape[1]
    index = np.arange(2**spins)
    sz = 0.5 - (index >> np.arange(spins)[:, None] & 1)
    i, j = np.nonzero(np.tri(spins, k=-1))
    couplings, alike = draws.couplings[:, i, j], sz[i] * sz[j]
    matrices = np.zeros((len(draws), len(index), len(index)))
    flipped = index ^ (1 << i | 1 << j)[:, None]
    matrices[:, index, flipped] = couplings[:, :, None] * (gx / 4 - gy * alike)
    matrices[:, index, index] = draws.fields @ sz + gz * couplings @ alike
    return matrices


def turn_from_z(direction: Sequence[float]) -> Complexes:
    """The rotation of one spin that takes +z to `direction`."""
    x, y, z = direction
    half = math.atan2(math.hypot(x, y), z) / 2
    down = math.sin(half) * cmath.exp(1j * math.atan2(y, x))
    return np.array([[math.cos(half), -down.conjugate()], [down, math.cos(half)]])


def polarized(spins: int, direction: Sequence[float]) -> Complexes:
    """Every spin along `direction`."""
    one, state = turn_from_z(direction)[:, 0], np.ones(1, dtype=complex)
    for _ in range(spins):
        state = (one[:, None] * state).ravel()
    return state
