"""The discrete truncated Wigner engine under the real pulses, with strong pairs kept exact."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from nvpulse.simulators.spins.drive import Run
from nvpulse.simulators.spins.engines import noise
from nvpulse.simulators.spins.engines.dtwa import pair_kernel, pairs
from nvpulse.simulators.spins.engines.dtwa.pairs import Pairs, State
from nvpulse.simulators.spins.engines.job import Job, Problem
from nvpulse.simulators.spins.engines.schedule import slicing
from nvpulse.simulators.spins.engines.schedule.traversal import (
    CACHED_BLOCKS,
    Method,
    Passage,
    Walk,
    draw_by_draw,
)
from nvpulse.simulators.spins.engines.schedule.tree import Tree


def prepare(setup: Problem, runs: Sequence[Run]) -> Job:
    per_piece = pairs.seconds_per_piece(setup.spins)
    cut = partial(slicing.cut, setup.sample)
    walk = Walk(Tree(setup, runs), Method(cut, lambda block: per_piece * len(block.order)))
    return Job(
        partial(draw_by_draw, Stepper, setup, walk),
        seconds_per_draw=walk.seconds + 2e-3,
        bytes_per_draw=0,
        bytes_per_task=pairs.bytes_per_draw(setup.spins, 2 * walk.cached_drives(), walk.states),
    )


class Stepper:
    def __init__(self, setup: Problem, index: int) -> None:
        self._pairs = Pairs(setup, index)
        self._steps = lru_cache(CACHED_BLOCKS)(partial(_steps, self._pairs))
        self.start, self.read = self._pairs.start, self._pairs.read

    def advance(self, state: State, block: Passage, repeats: int) -> State:
        moved, is_noisy = (state[0].copy(), state[1].copy()), self._pairs.setup.sample.is_noisy
        steps = self._steps(block)
        pair_kernel.advance(*moved, self._pairs.between, steps, block.order, repeats, is_noisy)
        return moved


def _steps(split: Pairs, block: Passage) -> pair_kernel.Steps:
    sample, maps = split.setup.sample, []
    interaction = np.array(sample.interaction, dtype=float)
    for duration, angle, phase in block.drives:
        turns = np.empty((len(split.fields), 3))
        turns[:, :2] = angle * split.gain * np.array([math.cos(phase), math.sin(phase)])
        turns[:, 2] = math.tau * duration * (split.fields + block.detuning)
        maps.append(split.maps(duration, turns, interaction))
    kicks = noise.kick_table(sample, block.pieces)
    return np.array(maps), block.drive_of_piece, kicks, interaction
