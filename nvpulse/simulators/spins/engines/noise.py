"""Kicks from a signal, a bath, dephasing and T1: a turn about z, and perhaps a flip about x.

Each state carries a `clock`. Its random numbers are a hash of the draw's key and the number of
kicks so far, so a run sees the same noise whichever runs are computed with it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nvpulse.jit import inner, kernel
from nvpulse.simulators.spins.engines.job import Problem
from nvpulse.simulators.spins.engines.schedule.slicing import Piece
from nvpulse.simulators.spins.randomness import Stream, uniforms
from nvpulse.simulators.spins.sample import GYROMAGNETIC_RATIO, Sample
from nvpulse.types import Complexes, Reals

# A clock, followed by each spin's bath field in units of its standard deviation.
SIGNAL_PHASE, KICKS, KEY, BATH = range(4)
# A row of `kick_table`.
WIDTH, ADVANCE, SIGNAL, DECAY, RENEWAL, DRIFT, SHARED, OWN, FLIP = range(9)


def start_clocks(setup: Problem, indices: range) -> Reals:
    clocks = np.zeros((len(indices), BATH + setup.spins))
    clocks[:, SIGNAL_PHASE] = math.radians(setup.sample.signal.phase if setup.sample.signal else 0)
    clocks[:, KEY] = uniforms(setup.seed, Stream.NOISE, indices, 1)[:, 0] * 2**53
    clocks[:, BATH:] = setup.selection.normals(Stream.BATH, indices)
    return clocks


def kick_table(sample: Sample, pieces: tuple[Piece, ...]) -> Reals:
    """For each piece, the coefficients of an update that is exact for a kick of any width."""
    duration, _, _, width, exposure = np.array(pieces).T
    table = np.zeros((len(pieces), FLIP + 1))
    table[:, WIDTH] = width
    variance = 2 * width / (sample.dephasing_time or math.inf)
    table[:, FLIP] = -np.expm1(-width / (2 * (sample.t1 or math.inf))) / 2
    if sample.signal:
        table[:, ADVANCE] = math.tau * sample.signal.frequency * duration
        table[:, SIGNAL] = math.tau * GYROMAGNETIC_RATIO * sample.signal.amplitude * exposure
    if sample.bath:
        # The field at the end of the kick and its integral over the kick are jointly Gaussian.
        u = width / sample.bath.correlation_time
        radians = math.tau * sample.bath.strength * sample.bath.correlation_time
        table[:, DECAY], table[:, RENEWAL] = np.exp(-u), np.sqrt(-np.expm1(-2 * u))
        table[:, DRIFT] = -radians * np.expm1(-u)
        table[:, SHARED] = table[:, DRIFT] * np.sqrt(np.tanh(u / 2))
        variance += radians**2 * np.where(u < 1e-3, u**3 / 6, 2 * u - 4 * np.tanh(u / 2))
    table[:, OWN] = np.sqrt(variance)
    return table


@inner
def _uniform(key: int, counter: int) -> float:
    """In (0, 1), from the SplitMix64 generator."""
    bits = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ bits >> np.uint64(31)) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def next_kick(
    table: Reals, row: int, clock: Reals, angles: Reals, flips: NDArray[np.bool_]
) -> bool:
    """Move `clock` past a piece. If a kick ends the piece, fill in each spin's angle and flip."""
    clock[SIGNAL_PHASE] += table[row, ADVANCE]
    if clock[SIGNAL_PHASE] > math.tau:
        clock[SIGNAL_PHASE] %= math.tau
    if table[row, WIDTH] == 0:
        return False
    clock[KICKS] += 1
    signal = table[row, SIGNAL] * math.cos(clock[SIGNAL_PHASE])
    key, spins = int(clock[KEY]), len(clock) - BATH
    for spin in range(spins):
        angle, counter = signal, 4 * (int(clock[KICKS]) * spins + spin)
        if table[row, OWN]:
            radius = math.sqrt(-2 * math.log(_uniform(key, counter)))
            turn = math.tau * _uniform(key, counter + 1)
            shared, own, field = (
                radius * math.cos(turn),
                radius * math.sin(turn),
                clock[BATH + spin],
            )
            angle += table[row, DRIFT] * field + table[row, SHARED] * shared + table[row, OWN] * own
            clock[BATH + spin] = table[row, DECAY] * field + table[row, RENEWAL] * shared
        flips[spin] = False
        if table[row, FLIP]:
            # T1 is random flips about x and about y, and the latter is the former with a half turn.
            about_y = _uniform(key, counter + 2) < table[row, FLIP]
            flips[spin] = about_y != (_uniform(key, counter + 3) < table[row, FLIP])
            angle += math.pi * about_y
        angles[spin] = angle
    return True


@kernel
def kick_state(
    state: Complexes, table: Reals, row: int, clock: Reals, angles: Reals, flips: NDArray[np.bool_]
) -> None:
    """Apply the next kick in place, up to a global phase. `angles` and `flips` are scratch."""
    if not next_kick(table, row, clock, angles, flips):
        return
    turn = 1 + 0j
    for spin in range(len(angles)):
        bit = 1 << spin
        if spin == 0 or angles[spin] != angles[spin - 1]:
            turn = complex(math.cos(angles[spin]), math.sin(angles[spin]))
        for rest in range(len(state) >> 1):
            up = rest + (rest & -bit)
            state[up + bit] *= turn
            if flips[spin]:
                state[up], state[up + bit] = state[up + bit], state[up]
