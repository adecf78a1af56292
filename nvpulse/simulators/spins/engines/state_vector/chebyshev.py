"""The propagator of a constant drive on one draw, as a Chebyshev series of bounded error."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.special import jv

from nvpulse.simulators.executor import checkpoint, thread_count
from nvpulse.simulators.spins.draws import Draws
from nvpulse.simulators.spins.engines.simd import aligned
from nvpulse.simulators.spins.engines.state_vector.hadamard import Series, run_passes
from nvpulse.types import Complexes, Reals

TOLERANCE = 1e-12
"""The most that cutting the series short adds to the norm of a state's error, for each drive."""
THREADED_SPINS = 18
"""From here on, one state keeps all the cores busy."""
_AMPLITUDES_PER_CALL = 2**25


class Propagator:
    """Holds the state-sized tables of the first of `draws`: 48 bytes for each amplitude."""

    def __init__(self, draws: Draws, interaction: tuple[float, float, float]) -> None:
        self._fields, self._gain = draws.fields[0], 1 + draws.rotation_errors[0]
        self._interaction = interaction
        energies = np.zeros(1)
        for spin, couplings in enumerate(draws.couplings[0]):
            energies = _add_spin(energies, _field_energies(couplings[:spin]))
        self._range = (energies.min(), energies.max())
        self._diagonals = (energies, _field_energies(self._fields) + interaction[2] * energies)
        self._work = aligned(4 * len(energies))

    def series(self, duration: float, angle: float, phase: float, detuning: float) -> Series:
        time, angle, spins = math.tau * duration, angle * self._gain, len(self._fields)
        # The spectrum lies within that of the free spins plus those of xx, yy and zz.
        low, high = time * np.sort(np.outer(self._interaction, self._range)).sum(axis=0)
        free = np.hypot(time * (self._fields + detuning), angle).sum() / 2
        centre, radius = (low + high) / 2, max((high - low) / 2 + free, 1e-30)
        sz, scale = spins / 2 - np.arange(spins + 1), 2 / radius
        drive = angle * np.repeat([math.cos(phase), math.sin(phase)], 2)
        return (
            np.exp(-1j * centre) * _coefficients(radius)[::-1],
            scale / 2**spins * time * np.repeat(self._interaction[:2], 2),
            scale / 2**spins * np.outer(sz, drive),
            scale * time,
            scale * (time * detuning * sz - centre),
        )

    def apply(self, series: Series, state: Complexes) -> Complexes:
        """A new state."""
        terms = len(series[0])
        vectors = (state, np.empty_like(state), np.empty_like(state), self._work)
        run = partial(run_passes, vectors, self._diagonals, series)
        threads = thread_count() if len(self._fields) >= THREADED_SPINS else 1
        if threads > 1:
            # Two shares a thread let the others make up for one that is held up.
            shares = [(part, 2 * threads) for part in range(2 * threads)]
            with ThreadPoolExecutor(threads) as pool:
                for k in range(2 * terms - 1):
                    list(pool.map(partial(run, (k, k + 1)), shares))
        else:
            portion = max(_AMPLITUDES_PER_CALL // len(state), 1)
            for k in range(0, 2 * terms - 1, portion):
                checkpoint()
                run((k, min(k + portion, 2 * terms - 1)), (0, 1))
        return vectors[1] if terms % 2 else vectors[2]


def term_count(radius: float) -> float:
    """An upper estimate, for a generator whose spectrum reaches `radius` from its centre."""
    return radius + 12 * radius ** (1 / 3) + 8


def _coefficients(radius: float) -> Complexes:
    """Of exp(−i·radius·x). Each polynomial is at most 1, so the dropped ones bound the error."""
    orders = np.arange(int(term_count(radius)) + 12)
    sizes = np.where(orders, 2, 1) * jv(orders, radius)
    dropped = np.cumsum(np.abs(sizes[::-1]))[::-1]
    kept = np.count_nonzero(dropped > TOLERANCE)
    return sizes[:kept] * np.array([1, -1j, -1, 1j])[orders[:kept] % 4]


def _field_energies(fields: Reals) -> Reals:
    """The diagonal of Σ fields[i]·Sz_i."""
    energies = np.zeros(1)
    for field in fields:
        energies = _add_spin(energies, field)
    return energies


def _add_spin(energies: Reals, field: Reals | float) -> Reals:
    return np.concatenate([energies + field / 2, energies - field / 2])
