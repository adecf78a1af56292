"""The state-vector engine: exact dynamics with no matrix, and correlations by typicality."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from nvpulse.simulators.spins.drive import Run, Vector
from nvpulse.simulators.spins.engines import basis, kicks, noise
from nvpulse.simulators.spins.engines.job import Job, Problem
from nvpulse.simulators.spins.engines.schedule import slicing
from nvpulse.simulators.spins.engines.schedule.traversal import Method, Passage, Walk, draw_by_draw
from nvpulse.simulators.spins.engines.schedule.tree import Tree
from nvpulse.simulators.spins.engines.state_vector import chebyshev
from nvpulse.simulators.spins.engines.states import pauli_sums, turn_spin
from nvpulse.simulators.spins.randomness import Stream
from nvpulse.types import Complexes, Reals

State = tuple[Complexes, Reals]
"""The amplitudes and the clock."""


def prepare(setup: Problem, runs: Sequence[Run]) -> Job:
    cut = partial(slicing.cut_for_noise, setup)
    walk = Walk(Tree(setup, runs), Method(cut, partial(_seconds, setup)))
    return Job(
        partial(draw_by_draw, _Stepper, setup, walk),
        seconds_per_draw=walk.seconds + 1e-3,
        bytes_per_draw=0,
        bytes_per_task=2**setup.spins * (48 + 16 * (walk.states + 3)),
        error_bound=walk.longest * chebyshev.TOLERANCE,
        alone=setup.spins >= chebyshev.THREADED_SPINS,
    )


def _seconds(setup: Problem, block: Passage) -> float:
    rate = setup.sample.typical_disorder + abs(block.detuning) + setup.sample.typical_coupling
    duration, angle = np.array(block.pieces)[block.order, :2].T
    radii = setup.spins / 2 * np.hypot(math.tau * rate * duration, angle)
    terms = sum(map(chebyshev.term_count, radii.tolist()))
    return 1e-5 * len(radii) + 6e-10 * setup.spins * 2**setup.spins * terms


class _Stepper:
    def __init__(self, setup: Problem, index: int) -> None:
        self._setup, self._index = setup, index
        draw = range(index, index + 1)
        self._propagator = chebyshev.Propagator(setup.draw(draw), setup.sample.interaction)
        self._series = lru_cache(1024)(self._propagator.series)
        self._clock = noise.start_clocks(setup, draw)[0]
        followed = index % setup.read_spins
        is_local = setup.correlation == "local"
        self._prepared = (followed, followed + 1) if is_local else (0, setup.read_spins)
        # In an infinite ensemble, the total's correlation is what one spin hands on to all.
        self._watched = (0, setup.spins) if setup.correlation == "total" else self._prepared

    def start(self, direction: Vector) -> State:
        if not self._setup.correlation:
            return basis.polarized(self._setup.spins, direction), self._clock
        state = self._typical_state()
        for spin in range(self._setup.spins):
            turn_spin(state, spin, basis.turn_from_z(direction))
        return state, self._clock

    def _typical_state(self) -> Complexes:
        """A random state that stands for ρ ∝ 1 + Σσz/n, over the n prepared spins.

        Their Σ⟨σ⟩ is then the normalised autocorrelation, with an error near √(n/2^N).
        """
        first, last = self._prepared
        index = np.arange(2**self._setup.spins, dtype=np.uint32)
        ups = last - first - np.bitwise_count(index & (1 << last) - (1 << first))
        random = np.random.default_rng([self._setup.seed, Stream.START, self._index])
        state = np.exp(random.random(len(index)) * (1j * math.tau))
        state *= np.sqrt(ups / ups.sum())
        return state

    def advance(self, state: State, block: Passage, repeats: int) -> State:
        amplitudes, clock = state[0], state[1].copy()
        sample, spins = self._setup.sample, self._setup.spins
        table = noise.kick_table(sample, block.pieces) if sample.is_noisy else None
        scratch = np.empty(spins), np.empty(spins, dtype=bool)
        for row in block.order.tolist() * repeats:
            series = self._series(*block.pieces[row][:3], block.detuning)
            amplitudes = self._propagator.apply(series, amplitudes)
            if table is not None:
                kicks.kick_state(amplitudes, table, row, clock, *scratch)
        return amplitudes, clock

    def read(self, state: State, direction: Vector) -> float:
        total = pauli_sums(state[0][None], *self._watched, *map(float, direction))[0]
        return total if self._setup.correlation else total / self._setup.read_spins
