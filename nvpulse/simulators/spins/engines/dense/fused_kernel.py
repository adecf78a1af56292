"""A whole plan in one compiled loop, for clusters whose matrices fit in the processor's cache.

All matrices lie in one flat array `m`, and are named by their offsets. Each is stored by columns:
d real parts, then d imaginary parts. d is a multiple of four.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nvpulse.jit import inner, kernel
from nvpulse.simulators.spins.engines.schedule.matrix_program import APPLY, LEAF, PRODUCT, START
from nvpulse.simulators.spins.engines.simd import load, spread, store, zeros
from nvpulse.simulators.spins.engines.states import pauli_sum
from nvpulse.types import Complexes, Reals

SCRATCH = 3
"""Matrices at the front of `m`."""
_INVERSE_FACTORIALS = np.array([1 / math.factorial(n) for n in range(32)])
_REACH = np.array([(1e-16 * math.factorial(n)) ** (1 / n) for n in range(4, 29, 4)])
"""The largest norm for which 4, 8, 12... terms of the exponential series are exact."""


@kernel
def run_program(
    plan: tuple[NDArray[np.int64], Reals, Reals],
    starts: Complexes,
    turns: Reals,
    draws: tuple[Reals, Reals, Reals],
    cluster: tuple[Reals, Reals, int, tuple[int, ...]],
    m: Reals,
    states: Complexes,
    values: Reals,
) -> None:
    operations, leaves, reads = plan
    static, norms, gains = draws
    sx, sz, spins, unrolled = cluster
    # A tuple's length is part of its type, so the compiler knows d and can unroll the loops.
    d = 1 << len(unrolled) if len(unrolled) else len(sz)
    size = 2 * d * d
    for draw in range(len(static)):
        for row in range(len(operations)):
            kind, target, source = operations[row, 0], operations[row, 1], operations[row, 2]
            phase, entry = operations[row, 4], operations[row, 5]
            matrix, out = (SCRATCH + operations[row, 3]) * size, (SCRATCH + target) * size
            if kind == LEAF:
                time, detuning = math.tau * leaves[entry, 0], leaves[entry, 3]
                angle = leaves[entry, 1] * gains[draw]
                norm = time * norms[draw] + (abs(time * detuning) + abs(angle)) * sz[0]
                for column in range(d):
                    at = 2 * d * column
                    for k in range(d):
                        m[at + k] = time * static[draw, column, k] + angle * sx[column, k]
                    m[at + column] += time * detuning * sz[column]
                _exponentiate(m, out, norm, d)
            elif kind == PRODUCT:
                if phase:
                    matrix = _turn(m, matrix, turns, phase, d)
                _multiply(m, out, matrix, (SCRATCH + source) * size, d)
            elif kind == START:
                for k in range(d):
                    states[target, k] = starts[entry, k]
            elif kind == APPLY:
                _apply(m, matrix, turns, phase, states, target, source, d)
            else:
                x, y, z = reads[entry, 0], reads[entry, 1], reads[entry, 2]
                values[draw, target] = (
                    pauli_sum(states, source, d, np.int64(0), spins, x, y, z) / spins
                )


@inner
def _multiply(m: Reals, out: int, a: int, b: int, d: int) -> None:
    """out = a·b, in blocks of four rows by four columns."""
    for column in range(0, 2 * d * d, 8 * d):
        for row in range(0, d, 4):
            r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = zeros(m)
            for k in range(d):
                re, im = load(m, a + 2 * d * k + row), load(m, a + 2 * d * k + row + d)
                at = b + column + k
                r0, i0 = _add_product(r0, i0, re, im, spread(m, at), spread(m, at + d))
                at += 2 * d
                r1, i1 = _add_product(r1, i1, re, im, spread(m, at), spread(m, at + d))
                at += 2 * d
                r2, i2 = _add_product(r2, i2, re, im, spread(m, at), spread(m, at + d))
                at += 2 * d
                r3, i3 = _add_product(r3, i3, re, im, spread(m, at), spread(m, at + d))
            block = (r0, i0, r1, i1, r2, i2, r3, i3)
            for k in range(8):
                store(m, out + column + row + k * d, block[k])


@inner
def _add_product(re: Any, im: Any, a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> tuple[Any, Any]:
    return re + a_re * b_re - a_im * b_im, im + a_re * b_im + a_im * b_re


@inner
def _multiply_real(m: Reals, out: int, a: int, b: int, d: int) -> None:
    """out = Re(a)·b, at half the cost."""
    for column in range(0, 2 * d * d, 8 * d):
        for row in range(0, d, 4):
            r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = zeros(m)
            for k in range(d):
                re, at = load(m, a + 2 * d * k + row), b + column + k
                r0, i0 = r0 + re * spread(m, at), i0 + re * spread(m, at + d)
                r1, i1 = r1 + re * spread(m, at + 2 * d), i1 + re * spread(m, at + 3 * d)
                r2, i2 = r2 + re * spread(m, at + 4 * d), i2 + re * spread(m, at + 5 * d)
                r3, i3 = r3 + re * spread(m, at + 6 * d), i3 + re * spread(m, at + 7 * d)
            block = (r0, i0, r1, i1, r2, i2, r3, i3)
            for k in range(8):
                store(m, out + column + row + k * d, block[k])


@inner
def _exponentiate(m: Reals, out: int, norm: float, d: int) -> None:
    """out = exp(−iX), for the real X in the first scratch matrix, by scaling and squaring.

    The series is summed as a polynomial in X⁴, so that every product has a real factor.
    """
    size = 2 * d * d
    spare, low, high = np.int64(0), size, 2 * size
    squarings, degree, scale = 0, 0, 1.0
    while norm * scale > _REACH[-1] and squarings < 1000:
        squarings, scale = squarings + 1, scale / 2
    while norm * scale > _REACH[degree] and degree < len(_REACH) - 1:
        degree += 1
    for column in range(d):
        at = 2 * d * column
        for k in range(d):
            m[at + k] *= scale
            m[at + d + k] = 0.0
        m[at + d + column] = 1.0
    _multiply_real(m, low, spare, spare, d)  # X² + iX
    _multiply_real(m, high, low, low, d)  # X⁴ + iX³
    # The sum moves between two matrices, and must end in `out`.
    now, then = (spare, out) if (degree + squarings) & 1 else (out, spare)
    for at in range(0, size, 4):
        store(m, now + at, zeros(m))
    for term in range(4 * degree, -1, -4):
        for column in range(d):
            for at in range(2 * d * column, 2 * d * column + d, 4):
                second = spread(_INVERSE_FACTORIALS, term + 2) * load(m, low + at)
                first = spread(_INVERSE_FACTORIALS, term + 1) * load(m, low + at + d)
                third = spread(_INVERSE_FACTORIALS, term + 3) * load(m, high + at + d)
                store(m, now + at, load(m, now + at) - second)
                store(m, now + at + d, load(m, now + at + d) - first + third)
            m[now + 2 * d * column + column] += _INVERSE_FACTORIALS[term]
        if term:
            _multiply_real(m, then, high, now, d)
            now, then = then, now
    for _ in range(squarings):
        _multiply(m, then, now, now, d)
        now, then = then, now


@inner
def _turn(m: Reals, a: int, turns: Reals, phase: int, d: int) -> int:
    """Rz·a·Rz†, in the first scratch matrix."""
    turn, zero = 2 * d * phase, zeros(m)
    for column in range(d):
        c_re, c_im = spread(turns, turn + column), zero - spread(turns, turn + d + column)
        for row in range(0, d, 4):
            at = 2 * d * column + row
            re, im = load(turns, turn + row), load(turns, turn + d + row)
            re, im = _add_product(zero, zero, re, im, c_re, c_im)
            re, im = _add_product(zero, zero, re, im, load(m, a + at), load(m, a + at + d))
            store(m, at, re)
            store(m, at + d, im)
    return 0


@inner
def _apply(
    m: Reals, a: int, turns: Reals, phase: int, states: Complexes, target: int, source: int, d: int
) -> None:
    """states[target] = a·Rz·states[source]."""
    if phase:
        for k in range(d):
            states[target, k] = states[source, k] * complex(turns[phase, 0, k], turns[phase, 1, k])
        source = target
    vector = 2 * d * source
    for row in range(0, d, 4):
        r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = zeros(m)
        for k in range(0, d, 2):
            at, v = a + 2 * d * k + row, vector + 2 * k
            re, im, x, y = load(m, at), load(m, at + d), spread(states, v), spread(states, v + 1)
            r0, i0, r1, i1 = r0 + re * x, i0 + re * y, r1 - im * y, i1 + im * x
            at, v = at + 2 * d, v + 2
            re, im, x, y = load(m, at), load(m, at + d), spread(states, v), spread(states, v + 1)
            r2, i2, r3, i3 = r2 + re * x, i2 + re * y, r3 - im * y, i3 + im * x
        store(m, row, (r0 + r1) + (r2 + r3))
        store(m, d + row, (i0 + i1) + (i2 + i3))
    for k in range(d):
        states[target, k] = complex(m[k], m[d + k])
