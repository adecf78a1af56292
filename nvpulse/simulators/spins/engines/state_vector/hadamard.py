"""A Chebyshev series in the Hamiltonian, applied to a state in O(N·2^N) a term with no matrix.

Every xx coupling and the drive along x are diagonal after a Walsh–Hadamard transform, and so
are yy and the drive along y after a phase gate and the same transform. Both copies of the state
ride in one vector: each row of `work` is (x real, x imaginary, y real, y imaginary).

A term takes two passes over memory. One handles the low bits of the index, block by block; the
other handles the high bits, on tiles gathered into the cache.
"""

from typing import Any

import numpy as np

from nvpulse.jit import inner, kernel
from nvpulse.simulators.spins.engines.simd import count_bits, load, spread, store
from nvpulse.types import Complexes, Reals

_TILE = 8
_POWERS_OF_I = np.array([1, 1j, -1, -1j])
# What the real and the imaginary part of an amplitude add to a row, by its down spins mod 4.
_FROM_REAL = np.array([[1, 0, p.real, -p.imag] for p in _POWERS_OF_I])
_FROM_IMAGINARY = np.array([[0, 1, p.imag, p.real] for p in _POWERS_OF_I])

Vectors = tuple[Complexes, Complexes, Complexes, Reals]
"""The state, two vectors for the recurrence, and `work`."""
Diagonals = tuple[Reals, Reals]
"""Σ J Sz Sz, and the whole diagonal of the static Hamiltonian."""
Series = tuple[Complexes, Reals, Reals, float, Reals]
"""The coefficients, last first, and then twice the scaled Hamiltonian: for the transformed
copies the factors of Σ J Sz Sz and the terms by down spins, and the same for the diagonal."""


@kernel
def run_passes(
    vectors: Vectors,
    diagonals: Diagonals,
    series: Series,
    passes: tuple[int, int],
    share: tuple[int, int],
) -> None:
    """Part `share[0]` out of `share[1]` of a range of passes of Clenshaw's recurrence.

    K coefficients take 2K − 1 passes, and leave the result in `vectors[1 + (K − 1) % 2]`.
    """
    state, even, odd, work = vectors
    coefficients, coupled, driven, scale, offsets = series
    spins = len(offsets) - 1
    low = min(spins, 9 if spins < 18 else 12)
    width = min(_TILE, 1 << low)
    tile = np.empty(4 * width << spins - low)
    part, parts = share
    for number in range(passes[0], passes[1]):
        if number & 1:
            tiles = (1 << low) // width
            for column in range(tiles * part // parts, tiles * (part + 1) // parts):
                _high_bits(work, tile, column * width, width, low, diagonals[0], coupled, driven)
            continue
        term, blocks = number >> 1, 1 << spins - low
        new, newest = (odd, even) if term & 1 else (even, odd)
        is_last = term == len(coefficients) - 1
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            first, last = block << low, block + 1 << low
            if term == 0:
                for index in range(first, last):
                    new[index], newest[index] = coefficients[0] * state[index], 0
            else:
                _transform(work, 4 * first, 4 << low, np.int64(4))
                gain = 0.5 if is_last else 1.0
                for index in range(np.uint64(first), np.uint64(last)):
                    downs, at = np.uint64(count_bits(index)), np.uint64(4) * index
                    diagonal = scale * diagonals[1][index] + offsets[downs]
                    x = complex(work[at], work[at + np.uint64(1)])
                    y = complex(work[at + np.uint64(2)], work[at + np.uint64(3)])
                    moved = (
                        x + y * _POWERS_OF_I[downs & np.uint64(3)] + _times(diagonal, newest[index])
                    )
                    new[index] = (
                        coefficients[term] * state[index] + _times(gain, moved) - new[index]
                    )
            if not is_last:
                _copy_in(work, new, first, last)
                _transform(work, 4 * first, 4 << low, np.int64(4))


@inner
def _times(real: float, number: complex) -> complex:
    return complex(real * number.real, real * number.imag)


@inner
def _copy_in(work: Reals, vector: Complexes, first: int, last: int) -> None:
    for index in range(first, last):
        at = 4 * (count_bits(index) & 3)
        real = spread(vector, 2 * index) * load(_FROM_REAL, at)
        store(work, 4 * index, real + spread(vector, 2 * index + 1) * load(_FROM_IMAGINARY, at))


@inner
def _high_bits(
    work: Reals,
    tile: Reals,
    column: int,
    width: int,
    low: int,
    energies: Reals,
    coupled: Reals,
    driven: Reals,
) -> None:
    """Finish the transform on some columns, multiply by the diagonal, and begin the way back."""
    rows = len(tile) // (4 * width)
    for row in range(rows):
        for k in range(width):
            store(tile, 4 * (row * width + k), load(work, 4 * ((row << low) + column + k)))
    _transform(tile, np.int64(0), len(tile), 4 * width)
    for row in range(rows):
        for k in range(width):
            index, at = (row << low) + column + k, 4 * (row * width + k)
            factor = spread(energies, index) * load(coupled, 0) + load(
                driven, 4 * count_bits(index)
            )
            store(tile, at, load(tile, at) * factor)
    _transform(tile, np.int64(0), len(tile), 4 * width)
    for row in range(rows):
        for k in range(width):
            store(work, 4 * ((row << low) + column + k), load(tile, 4 * (row * width + k)))


@inner
def _transform(a: Reals, first: int, size: int, step: int) -> None:
    """Butterflies at every distance from `step` up, three distances at a time while they last."""
    while 8 * step <= size:
        for rest in range(0, size >> 3, 4):
            at = first + rest + 7 * (rest & -step)
            v0, v1, v2, v3 = _four(a, at, step)
            v4, v5, v6, v7 = _four(a, at + 4 * step, step)
            block = (v0 + v4, v1 + v5, v2 + v6, v3 + v7, v0 - v4, v1 - v5, v2 - v6, v3 - v7)
            for k in range(8):
                store(a, at + k * step, block[k])
        step *= 8
    if 4 * step == size:
        for at in range(first, first + step, 4):
            quartet = _four(a, at, step)
            for k in range(4):
                store(a, at + k * step, quartet[k])
    elif 2 * step == size:
        for at in range(first, first + step, 4):
            v0, v1 = load(a, at), load(a, at + step)
            store(a, at, v0 + v1)
            store(a, at + step, v0 - v1)


@inner
def _four(a: Reals, at: int, step: int) -> tuple[Any, Any, Any, Any]:
    v0, v1 = load(a, at), load(a, at + step)
    v2, v3 = load(a, at + 2 * step), load(a, at + 3 * step)
    v0, v1, v2, v3 = v0 + v1, v0 - v1, v2 + v3, v2 - v3
    return v0 + v2, v1 + v3, v0 - v2, v1 - v3
