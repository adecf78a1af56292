"""Kicks from a signal, a bath, dephasing and T1: a turn about z, and perhaps a flip about x.

Each state carries a `clock`. Its random numbers are a hash of the draw's key and the number of
kicks so far, so a run sees the same noise whichever runs are computed with it, in every engine.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nvpulse.jit import inner, kernel
from nvpulse.types import Complexes, Reals

# The head of a clock. SLOTS is the number of spins that random numbers are counted for.
SIGNAL_PHASE, KICKS, KEY, SLOTS, HEAD = range(5)
# The rest of a clock: each of these for every spin. The bath's field is in units of its STRENGTH,
# and the part OFFSET of it is in the static Hamiltonian already. The last two are rates.
BATH, STRENGTH, OFFSET, DEPHASING, RELAXATION, TRAITS = range(6)
# A row of a kick table, for a bath of unit strength.
WIDTH, ADVANCE, SIGNAL, DECAY, RENEWAL, DRIFT, SHARED, VARIANCE, COLUMNS = range(9)

_ONE = np.uint64(0x3FF0000000000000)
_TWO_TO_52 = np.uint64(0x4330000000000000)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_ATANH = tuple(2 / n for n in range(13, 0, -2))
_SINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(15, 0, -2))
_COSINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(14, -1, -2))


@inner
def uniform(key: int, counter: int) -> float:
    """In (0, 1), from the SplitMix64 generator."""
    bits = _mixed(key, counter)
    mantissa = (bits ^ bits >> np.uint64(31)) >> np.uint64(12)
    return float(np.uint64(mantissa | _ONE).view(np.float64)) - 1 + 2.0**-53


@inner
def top_bits(key: int, counter: int) -> np.uint32:
    """Within 2 of `uniform` times 2³², and quicker."""
    return np.uint32(_mixed(key, counter) >> np.uint64(32))


@inner
def skipped(key: int, counter: int) -> np.uint64:
    """The key whose numbers begin `counter` later."""
    return np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)


@inner
def _mixed(key: int, counter: int) -> np.uint64:
    bits = skipped(key, counter)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)


@inner
def normal_pair(key: int, counter: int) -> tuple[np.float32, np.float32]:
    """By Box–Muller, from two counters on.

    The logarithm, sine and cosine are series, since a loop that calls the C library's cannot be
    vectorised. They are good to 1e-10, far below the rounding to single precision.
    """
    bits = np.float64(uniform(key, counter)).view(np.uint64)
    exponent = (bits + _ONE - _ROOT_HALF) >> np.uint64(52)
    mantissa = np.uint64(bits + _ONE - (exponent << np.uint64(52))).view(np.float64)
    doublings = np.uint64(exponent | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    ratio = (mantissa - 1) / (mantissa + 1)
    radius = math.sqrt(-2 * (doublings * math.log(2) + ratio * _series(_ATANH, ratio * ratio)))
    half = math.pi * (uniform(key, counter + 1) - 0.5)
    sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
    return np.float32(radius * (2 * sine * sine - 1)), np.float32(-2 * radius * sine * cosine)


@inner
def _series(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for k in range(len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inner
def flips_of(key: int, counter: int, exposure: float) -> tuple[bool, bool]:
    """Whether a spin takes a half turn about z, and a flip about x, in `exposure` times its T1.

    T1 is random flips about x and about y, and the latter is the former with a half turn.
    """
    first, second = uniform(key, counter + 2), uniform(key, counter + 3)
    if min(first, second) >= exposure / 4:
        return False, False
    chance = -math.expm1(-exposure / 2) / 2
    return first < chance, (first < chance) != (second < chance)


@inner
def advanced_phase(phase: float, table: Reals, row: int) -> float:
    """The signal's phase at the end of a piece."""
    phase += table[row, ADVANCE]
    return phase % math.tau if phase > math.tau else phase


@inner
def next_kick(
    table: Reals, row: int, clock: Reals, angles: Reals, flips: NDArray[np.bool_]
) -> bool:
    """Move `clock` past a piece. If a kick ends the piece, fill in each spin's angle and flip."""
    clock[SIGNAL_PHASE] = advanced_phase(clock[SIGNAL_PHASE], table, row)
    width = table[row, WIDTH]
    if width == 0:
        return False
    clock[KICKS] += 1
    signal = table[row, SIGNAL] * math.cos(clock[SIGNAL_PHASE])
    key, spins = int(clock[KEY]), len(angles)
    first = int(clock[KICKS]) * int(clock[SLOTS])
    for spin in range(spins):
        at, counter = HEAD + spin, 4 * (first + spin)
        field, strength = clock[at + BATH * spins], clock[at + STRENGTH * spins]
        variance = strength**2 * table[row, VARIANCE] + 2 * width * clock[at + DEPHASING * spins]
        angle, flips[spin] = signal, False
        if variance > 0:
            shared, own = normal_pair(key, counter)
            drift = table[row, DRIFT] * field - width * clock[at + OFFSET * spins]
            angle += strength * (drift + table[row, SHARED] * shared) + math.sqrt(variance) * own
            clock[at + BATH * spins] = table[row, DECAY] * field + table[row, RENEWAL] * shared
        is_turned = False
        exposure = width * clock[at + RELAXATION * spins]
        if exposure > 0:
            is_turned, flips[spin] = flips_of(key, counter, exposure)
        angles[spin] = angle + math.pi * is_turned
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
