"""Scores that need no simulation: Magnus terms weighted by the sample, and the AC field."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nvpulse.design.kernels import rule_sums
from nvpulse.design.kernels.frame_codes import SKIP, Codes
from nvpulse.design.kernels.rule_sums import (
    joint_sums,
    ordered_sums,
    row_sums,
    second_order_sums,
    weigh,
)
from nvpulse.jit import inner, kernel


class Strengths(NamedTuple):
    """Typical disorder and coupling in rad/s, the rotation error, and the times in seconds."""

    disorder: float
    coupling: float
    rotation_error: float
    tau: float
    t90: float


class Scratch(NamedTuple):
    lengths: NDArray[np.float64]
    times: NDArray[np.float64]
    charges: NDArray[np.float64]
    weights: NDArray[np.float64]
    matrix: NDArray[np.float64]
    joints: NDArray[np.int64]


@kernel
def scratch_for(size: int, strengths: Strengths) -> Scratch:
    tau, t90 = strengths.tau, strengths.t90
    return Scratch(
        (1 - np.arange(size) % 2).astype(np.float64),
        np.array([tau, tau, tau, 4 * t90 / np.pi, t90]),
        np.zeros(size),
        np.zeros(size),
        np.zeros((3, 3)),
        np.zeros(rule_sums.TERMS, dtype=np.int64),
    )


@inner
def _square(vector: tuple[float, float, float]) -> float:
    return vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2


@kernel
def magnus_error(walk: Codes, strengths: Strengths, scratch: Scratch, enough: float) -> float:
    """The rate in rad/s at which the Magnus terms turn a spin, added in quadrature.

    It returns early, with less than the whole, once that exceeds `enough`.
    """
    h, j, epsilon, _, t90 = strengths
    charges, weights, matrix, joints = scratch[2:]
    weigh(walk, scratch.lengths, scratch.times, charges, weights)
    x, y, z = row_sums(walk, weights)
    period = x + y + z
    total = h * h * _square(row_sums(walk, charges))
    total += 4 * j * j * _square((x - period / 3, y - period / 3, z - period / 3))
    if total > (enough * period) ** 2:
        return np.sqrt(total) / period
    joint_sums(walk, joints)
    for axis in range(3):
        total += (epsilon * np.pi / 2 * joints[rule_sums.CHIRALITY + axis]) ** 2
        total += 8 * (j * t90 / np.pi * joints[rule_sums.PARITY + axis]) ** 2
    if total > (enough * period) ** 2:
        return np.sqrt(total) / period
    ramp = (2 * t90 / np.pi) ** 2
    ordered_sums(walk, charges, charges, matrix)
    for axis in range(3):
        overlap = ramp * (2 - np.pi / 2) * joints[rule_sums.CHIRALITY + axis]
        total += 0.75 * h**4 * (matrix[(axis + 1) % 3, (axis + 2) % 3] + overlap) ** 2
    ordered_sums(walk, charges, weights, matrix)
    for axis in range(3):
        total += (h * j * (matrix[axis, 0] + matrix[axis, 1] + matrix[axis, 2])) ** 2 / 2
        total += (h * j) ** 2 * (matrix[axis, axis - 1] ** 2 + matrix[axis, axis - 2] ** 2)
    ordered_sums(walk, weights, weights, matrix)
    total += j**4 * _square((matrix[0, 1], matrix[1, 2], matrix[2, 0]))
    total += 15 / 144 * h**6 * _square(second_order_sums(walk, charges))
    return np.sqrt(total) / period


@inner
def three_spin_time(walk: Codes, scratch: Scratch) -> float:
    """T times the `ising-ising` residual, which times two couplings is a three-spin coupling."""
    weights, matrix = scratch.weights, scratch.matrix
    weigh(walk, scratch.lengths, scratch.times, scratch.charges, weights)
    ordered_sums(walk, weights, weights, matrix)
    x, y, z = row_sums(walk, weights)
    return np.sqrt(_square((matrix[0, 1], matrix[1, 2], matrix[2, 0]))) / (x + y + z)


@inner
def _swept(rate: float, time: float) -> complex:
    """The integral of exp(i·rate·t / time) from 0 to `time`."""
    return time * (np.sin(rate / 2) / (rate / 2) if rate else 1.0) * np.exp(0.5j * rate)


@inner
def ac_field(walk: Codes, tau: float, t90: float, harmonic: int) -> float:
    """The effective field per unit of signal, at `harmonic` / period and at the best phase."""
    turns = 0
    for code in walk:
        turns += code != SKIP
    period = len(walk) // 2 * tau + turns * t90
    omega = 2 * np.pi * harmonic / period
    up, down = _swept(omega * t90 + np.pi / 2, t90), _swept(omega * t90 - np.pi / 2, t90)
    gap, falling, rising = _swept(omega * tau, tau), (up + down) / 2, (up - down) / 2j
    past_gap, past_pulse = np.exp(1j * omega * tau), np.exp(1j * omega * t90)
    as_gap = rising + past_pulse * (gap + past_gap * falling)
    as_middle = rising + past_pulse * falling
    x = y = z = 0j
    phase = 1 + 0j
    for at, code in enumerate(walk):
        if code != SKIP:
            part = phase * (as_middle if at % 2 else as_gap) * (1 if code < 3 else -1)
            x += part * (code % 3 == 0)
            y += part * (code % 3 == 1)
            z += part * (code % 3 == 2)
            phase *= past_pulse if at % 2 else past_pulse * past_gap
    power = _square((abs(x), abs(y), abs(z)))
    return np.sqrt((power + abs(x * x + y * y + z * z)) / 2) / period
