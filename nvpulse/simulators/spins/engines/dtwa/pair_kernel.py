"""Phase-space trajectories of pairs of spins, exact within a pair and mean-field between pairs.

`state[pair, 4a + b, trajectory]` is ⟨σa⊗σb⟩, with σ0 = 1. The number of pairs is even.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nvpulse.jit import inner, kernel
from nvpulse.simulators.spins.engines.noise import BATH, KICKS, WIDTH, next_kick
from nvpulse.simulators.spins.engines.simd import load, spread, store, zeros
from nvpulse.types import Reals

TRAJECTORIES = 16
"""One for each phase point of a pair. The loops below are unrolled for this number."""

Singles = NDArray[np.float32]
Steps = tuple[Reals, NDArray[np.int64], Reals, Reals]
"""Maps [drive, pair, 16, 16], the drive of each piece, the kicks, and (gx, gy, gz)."""


@kernel
def advance(
    state: Reals,
    clock: Reals,
    couplings: Singles,
    steps: Steps,
    order: NDArray[np.int64],
    repeats: int,
    is_noisy: bool,
) -> None:
    """In place. `couplings` leaves out those within a pair."""
    maps, drive_of_piece, kicks, interaction = steps
    spins = len(clock) - BATH
    angles, flips = np.empty(spins), np.empty(spins, np.bool_)
    sources = np.empty((len(couplings), TRAJECTORIES), np.float32)
    fields = np.empty((len(couplings), TRAJECTORIES), np.float32)
    scratch = np.empty(16 * TRAJECTORIES)
    for step in range(repeats * len(order)):
        piece = order[step % len(order)]
        _map_pairs(state, maps, drive_of_piece[piece], scratch)
        if not next_kick(kicks, piece, clock, angles, flips):
            continue
        # A turn about one axis keeps the components that cause it, so each turn is exact.
        # Alternating their order cancels the error of taking them one after another.
        for turn in range(1, 4):
            axis = turn if int(clock[KICKS]) & 1 else 4 - turn
            _mean_fields(state, axis, couplings, sources, fields)
            half_angle = math.pi / 2 * interaction[axis - 1] * kicks[piece, WIDTH]
            for spin in range(len(couplings)):
                for k in range(TRAJECTORIES):
                    # The Cayley form is a true rotation, and needs no sine.
                    half = half_angle * fields[spin, k]
                    tangent = half + half * half * half * (1 / 3)
                    norm = 2 / (1 + tangent * tangent)
                    scratch[k], scratch[TRAJECTORIES + k] = norm - 1, norm * tangent
                _turn(state, spin, axis, scratch)
        if is_noisy:
            for spin in range(spins):
                _turn_all(state, spin, np.int64(3), angles[spin], scratch)
                if flips[spin]:
                    _turn_all(state, spin, np.int64(1), math.pi, scratch)


@inner
def _map_pairs(state: Reals, maps: Reals, drive: int, scratch: Reals) -> None:
    for pair in range(len(state)):
        values, matrix = 256 * pair, 256 * (drive * len(state) + pair)
        for row in range(0, 16, 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros(state)
            for k in range(1, 16):
                a, b = spread(maps, matrix + 16 * row + k), spread(maps, matrix + 16 * row + 16 + k)
                at = values + 16 * k
                v0, v1 = load(state, at), load(state, at + 4)
                v2, v3 = load(state, at + 8), load(state, at + 12)
                a0, a1, a2, a3 = a0 + a * v0, a1 + a * v1, a2 + a * v2, a3 + a * v3
                b0, b1, b2, b3 = b0 + b * v0, b1 + b * v1, b2 + b * v2, b3 + b * v3
            block = (a0, a1, a2, a3, b0, b1, b2, b3)
            for k in range(8):
                store(scratch, 16 * row + 4 * k, block[k])
        for at in range(16, 256, 4):
            store(state, values + at, load(scratch, at))


@inner
def _mean_fields(
    state: Reals, axis: int, couplings: Singles, sources: Singles, fields: Singles
) -> None:
    """fields = couplings · ⟨σ_axis⟩. Single precision errs far less than the method does."""
    spins = len(couplings)
    for pair in range(len(state)):
        for k in range(TRAJECTORIES):
            sources[2 * pair, k] = state[pair, 4 * axis, k]
            sources[2 * pair + 1, k] = state[pair, axis, k]
    for row in range(0, spins, 4):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zeros(fields)
        for k in range(spins):
            v0, v1, at = load(sources, 16 * k), load(sources, 16 * k + 8), row * spins + k
            a, b = spread(couplings, at), spread(couplings, at + spins)
            c, d = spread(couplings, at + 2 * spins), spread(couplings, at + 3 * spins)
            a0, a1, b0, b1 = a0 + a * v0, a1 + a * v1, b0 + b * v0, b1 + b * v1
            c0, c1, d0, d1 = c0 + c * v0, c1 + c * v1, d0 + d * v0, d1 + d * v1
        block = (a0, a1, b0, b1, c0, c1, d0, d1)
        for k in range(8):
            store(fields, 16 * row + 8 * k, block[k])


@inner
def _turn(state: Reals, spin: int, axis: int, turns: Reals) -> None:
    """Turn one spin about an axis. `turns` holds each trajectory's cosine, then each sine."""
    own, other = (16, 64) if spin & 1 else (64, 16)
    first, second = own * (axis % 3 + 1), own * ((axis + 1) % 3 + 1)
    for k in range(0, TRAJECTORIES, 4):
        cosine, sine = load(turns, k), load(turns, TRAJECTORIES + k)
        for partner in range(4):
            at = 256 * (spin >> 1) + other * partner + k
            u, v = load(state, at + first), load(state, at + second)
            store(state, at + first, cosine * u - sine * v)
            store(state, at + second, sine * u + cosine * v)


@inner
def _turn_all(state: Reals, spin: int, axis: int, angle: float, scratch: Reals) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(TRAJECTORIES):
        scratch[k], scratch[TRAJECTORIES + k] = cosine, sine
    _turn(state, spin, axis, scratch)
