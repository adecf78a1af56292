"""Kernels on state vectors that several engines share."""

import numpy as np

from nvpulse.jit import inner, kernel
from nvpulse.simulators.spins.engines.simd import count_bits
from nvpulse.types import Complexes, Reals


@inner
def pauli_sum(
    states: Complexes, row: int, size: int, first: int, last: int, x: float, y: float, z: float
) -> float:
    """Σ⟨σ⟩ along (x, y, z) over the spins from `first` up to `last`, in `states[row, :size]`.

    Dividing by the norm removes the drift that rounding leaves after very many cycles.
    """
    norm = downs = 0.0
    mask = (1 << last) - (1 << first)
    for index in range(size):
        amplitude = states[row, index]
        weight = amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
        norm += weight
        downs += weight * count_bits(index & mask)
    total = z * ((last - first) * norm - 2 * downs)
    if x != 0 or y != 0:
        for spin in range(first, last):
            bit, lowering = 1 << spin, 0j
            for rest in range(size >> 1):
                up = rest + (rest & -bit)
                lowering += states[row, up].conjugate() * states[row, up + bit]
            total += 2 * (x * lowering.real + y * lowering.imag)
    return total / norm


@kernel
def pauli_sums(states: Complexes, first: int, last: int, x: float, y: float, z: float) -> Reals:
    """`pauli_sum` of every row."""
    sums = np.empty(len(states))
    for row in range(len(states)):
        sums[row] = pauli_sum(states, row, states.shape[1], first, last, x, y, z)
    return sums


@kernel
def turn_spin(state: Complexes, spin: int, turn: Complexes) -> None:
    """Apply the 2×2 matrix `turn` to one spin, in place."""
    bit = 1 << spin
    for rest in range(len(state) >> 1):
        index = rest + (rest & -bit)
        up, down = state[index], state[index + bit]
        state[index] = turn[0, 0] * up + turn[0, 1] * down
        state[index + bit] = turn[1, 0] * up + turn[1, 1] * down
