"""The exact engine on a noisy sample: dense propagators with kicks between them."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from nvpulse.jit import kernel
from nvpulse.simulators.spins.drive import Run, Vector
from nvpulse.simulators.spins.engines import noise
from nvpulse.simulators.spins.engines.dense.matrices import Unitaries
from nvpulse.simulators.spins.engines.job import Job, Problem, Tick
from nvpulse.simulators.spins.engines.noise import kick_state
from nvpulse.simulators.spins.engines.schedule import slicing
from nvpulse.simulators.spins.engines.schedule.traversal import CACHED_BLOCKS, Method, Passage, Walk
from nvpulse.simulators.spins.engines.schedule.tree import Tree
from nvpulse.types import Complexes, Reals

State = tuple[Complexes, Reals]
"""For each draw, the amplitudes and the clock."""


def prepare(setup: Problem, runs: Sequence[Run]) -> Job:
    d = 2**setup.spins
    per_piece = 4e-8 * setup.spins + 4e-10 * d * d
    cut = partial(slicing.cut_for_noise, setup.sample)
    walk = Walk(Tree(setup, runs), Method(cut, lambda block: per_piece * len(block.order)))
    drives = sum(len(block.drives) for block in walk.blocks)
    return Job(
        partial(_values, setup, walk),
        seconds_per_draw=1e-7 + walk.seconds + drives * (1e-6 + 1e-9 * d**3),
        bytes_per_draw=16 * d * (d * (2 * walk.cached_drives() + 6) + walk.states),
        seconds_per_task=2e-5 * len(walk.legs) + 1e-4 * drives,
    )


def _values(setup: Problem, walk: Walk, indices: range, tick: Tick) -> Reals:
    return walk.values(_Stepper(setup, indices), len(indices), tick)


class _Stepper:
    def __init__(self, setup: Problem, indices: range) -> None:
        self._unitaries = Unitaries(setup, setup.draw(indices))
        self._clocks = noise.start_clocks(setup, indices)
        self._tables = lru_cache(CACHED_BLOCKS)(partial(_tables, setup, self._unitaries))

    def start(self, direction: Vector) -> State:
        return self._unitaries.start(direction)[:, :, 0], self._clocks

    def advance(self, state: State, block: Passage, repeats: int) -> State:
        amplitudes, clocks = state[0].copy(), state[1].copy()
        _advance(
            amplitudes, clocks, *self._tables(block), block.drive_of_piece, block.order, repeats
        )
        return amplitudes, clocks

    def read(self, state: State, direction: Vector) -> Reals:
        return self._unitaries.read(state[0][:, :, None], direction)


def _tables(setup: Problem, unitaries: Unitaries, block: Passage) -> tuple[Reals, Reals]:
    """The propagators [draw, drive, column, real or imaginary, row], and the kicks."""
    leaves = np.stack([unitaries.leaf(*drive, block.detuning).mT for drive in block.drives], axis=1)
    columns = np.ascontiguousarray(np.stack([leaves.real, leaves.imag], axis=3))
    return columns, noise.kick_table(setup.sample, block.pieces)


@kernel
def _advance(
    states: Complexes,
    clocks: Reals,
    columns: Reals,
    kicks: Reals,
    drive_of_piece: NDArray[np.int64],
    order: NDArray[np.int64],
    repeats: int,
) -> None:
    d, spins = states.shape[1], clocks.shape[1] - noise.BATH
    re, im, angles, flips = np.empty(d), np.empty(d), np.empty(spins), np.empty(spins, np.bool_)
    for draw in range(len(states)):
        state, clock = states[draw], clocks[draw]
        for step in range(repeats * len(order)):
            piece = order[step % len(order)]
            drive = drive_of_piece[piece]
            for row in range(d):
                re[row] = im[row] = 0.0
            for k in range(d):
                x, y = state[k].real, state[k].imag
                for row in range(d):
                    a, b = columns[draw, drive, k, 0, row], columns[draw, drive, k, 1, row]
                    re[row] += a * x - b * y
                    im[row] += a * y + b * x
            for row in range(d):
                state[row] = complex(re[row], im[row])
            kick_state(state, kicks, piece, clock, angles, flips)
