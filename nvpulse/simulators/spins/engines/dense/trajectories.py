"""The exact engine on a noisy sample: dense propagators with kicks between them."""

from collections.abc import Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nvpulse.simulators.spins.drive import Run, Vector
from nvpulse.simulators.spins.engines import basis, kicks, noise
from nvpulse.simulators.spins.engines.dense import trajectory_kernel
from nvpulse.simulators.spins.engines.dense.matrices import Unitaries
from nvpulse.simulators.spins.engines.dense.trajectory_kernel import Floats, Layouts, Singles, Steps
from nvpulse.simulators.spins.engines.job import Job, Problem, Tick
from nvpulse.simulators.spins.engines.schedule import slicing
from nvpulse.simulators.spins.engines.schedule.traversal import CACHED_BLOCKS, Method, Passage, Walk
from nvpulse.simulators.spins.engines.schedule.tree import Tree
from nvpulse.simulators.spins.engines.simd import aligned, aligned_copy
from nvpulse.types import Reals

_SINGLE_PRECISION = (50_000, 1_000_000)
"""Pieces in the longest run. Between these, speed matters and rounding is far below the noise."""
_KICKS_PER_ROLL = 2000
_KEPT_DICE_BYTES = 2**24
"""For each draw. All runs of a draw use the same random numbers, which are dear to make."""


class State(NamedTuple):
    amplitudes: Floats
    baths: Floats
    signal_phase: float
    kicks: int


def prepare(setup: Problem, runs: Sequence[Run]) -> Job:
    d = 2**setup.spins
    per_piece = 5e-9 * setup.spins + 1.5e-10 * d * d
    cut = partial(slicing.cut_for_noise, setup)
    walk = Walk(Tree(setup, runs), Method(cut, lambda block: per_piece * len(block.order)))
    drives = sum(len(block.drives) for block in walk.blocks)
    is_long = _SINGLE_PRECISION[0] < walk.longest < _SINGLE_PRECISION[1]
    precision = np.dtype(np.float32 if is_long and _is_random(setup) else np.float64)
    dice = min(8 * setup.spins * walk.longest, _KEPT_DICE_BYTES)
    return Job(
        partial(_values, setup, walk, precision),
        seconds_per_draw=1e-7 + walk.seconds + drives * (1e-6 + 1e-9 * d**3),
        bytes_per_draw=16 * d * (d * (2 * walk.cached_drives() + 6) + walk.states) + dice,
        seconds_per_task=2e-5 * len(walk.legs) + 1e-4 * drives,
        batch=32 // precision.itemsize,
    )


def _values(setup: Problem, walk: Walk, precision: np.dtype, indices: range, tick: Tick) -> Reals:
    return walk.values(_Stepper(setup, indices, precision, walk.longest), len(indices), tick)


def _is_random(setup: Problem) -> bool:
    return setup.sample.noise_keys != ("signal",)


class _Stepper:
    def __init__(
        self, setup: Problem, indices: range, precision: np.dtype, most_kicks: int
    ) -> None:
        self._setup, self._draws = setup, len(indices)
        self._unitaries = Unitaries(setup, indices)
        self._size = max(2**setup.spins, 4)
        clocks = noise.start_clocks(setup, indices)
        self._phase = float(clocks[0, kicks.SIGNAL_PHASE])
        self._precision, self._lanes = precision, 32 // precision.itemsize
        traits = self._in_lanes(clocks[:, kicks.HEAD :].reshape(len(indices), kicks.TRAITS, -1))
        self._traits = aligned_copy(traits, precision)
        keys = self._in_lanes(clocks[:, kicks.KEY]).astype(np.int64, order="C")
        self._spins = (
            self._traits,
            keys,
            setup.selection.slots,
            traits[:, kicks.RELAXATION].copy(),
        )
        self._dice = _Dice(setup, keys, most_kicks)
        self._scratch = aligned(2 * self._lanes * (2 * self._size + setup.spins), precision)
        self._cached: dict[Passage, Steps] = {}

    def start(self, direction: Vector) -> State:
        amplitudes = np.zeros((self._draws, self._size), dtype=complex)
        amplitudes[:, : 2**self._setup.spins] = basis.polarized(self._setup.spins, direction)
        parts = self._in_lanes(amplitudes.view(float).reshape(self._draws, -1, 2))
        return State(parts, self._traits[:, kicks.BATH], self._phase, 0)

    def advance(self, state: State, block: Passage, repeats: int) -> State:
        amplitudes, baths = (aligned_copy(part, self._precision) for part in state[:2])
        steps = self._cached.pop(block) if block in self._cached else self._steps(block)
        self._cached[block] = steps
        if len(self._cached) > CACHED_BLOCKS:
            del self._cached[next(iter(self._cached))]
        phase, count, step, last = state.signal_phase, state.kicks, 0, repeats * len(steps[-1])
        layouts = _layouts(self._setup.spins)
        while step < last:
            phase, count, step = trajectory_kernel.advance(
                *(amplitudes, baths, (phase, count, step, last), layouts, steps),
                *(self._spins, self._dice.after(count), self._scratch),
            )
        return State(amplitudes, baths, phase, count)

    def read(self, state: State, direction: Vector) -> Reals:
        parts = np.moveaxis(state.amplitudes[:, : 2**self._setup.spins], -1, 1)
        amplitudes = np.ascontiguousarray(parts, float).view(complex).reshape(-1, parts.shape[2], 1)
        return self._unitaries.read(amplitudes[: self._draws], direction)

    def _steps(self, block: Passage) -> Steps:
        merged, (rows, columns, begins) = block.merged, _layouts(self._setup.spins)
        leaves = {drive: self._unitaries.leaf(*drive, block.detuning) for drive in block.drives}
        entries, places, offset = [], [], 0
        for chain in merged.chains:
            product = reduce(np.matmul, [leaves[drive] for drive in reversed(chain)])
            if spare := self._size - product.shape[1]:
                product = np.pad(product, ((0, 0), (0, spare), (0, spare)))
            layout = int(self._setup.sample.is_axial and not any(drive[1] for drive in chain))
            fours = np.repeat(rows[layout].reshape(-1, 4), np.diff(begins[layout]), axis=0)
            entries.append(product[:, fours, columns[layout, : len(fours), None]])
            places.append((layout, offset))
            offset += 2 * self._lanes * fours.size
        parts = np.ascontiguousarray(np.concatenate(entries, axis=1)).view(float)
        matrices = aligned_copy(self._in_lanes(parts), self._precision).reshape(-1, offset)
        table = noise.kick_table(self._setup.sample, merged.pieces)
        variance, width = (table[:, column, None, None] for column in (kicks.VARIANCE, kicks.WIDTH))
        strength, rate = (self._traits[:, None, row] for row in (kicks.STRENGTH, kicks.DEPHASING))
        spreads = aligned_copy(np.sqrt(strength**2 * variance + 2 * width * rate), self._precision)
        return (
            matrices,
            np.array(places, np.int64)[merged.chain_of_piece],
            table,
            spreads,
            merged.order,
        )

    def _in_lanes(self, values: Reals) -> Reals:
        """[draw, ...] as [group, ..., lane]. The last draw fills up the last group."""
        if spare := -len(values) % self._lanes:
            values = np.concatenate([values, *[values[-1:]] * spare])
        return np.moveaxis(values.reshape(-1, self._lanes, *values.shape[1:]), 1, -1)


class _Dice:
    """The random numbers of a batch of draws, rolled a few thousand kicks at a time.

    The first rolls are kept for the next run. The last place is for those that find no room.
    """

    def __init__(self, setup: Problem, keys: NDArray[np.int64], most_kicks: int) -> None:
        self._keys, self._slots, self._is_random = keys, setup.selection.slots, _is_random(setup)
        self._count = min(most_kicks + 1, _KICKS_PER_ROLL)
        kept = min(most_kicks, _KEPT_DICE_BYTES // (8 * setup.spins)) if self._is_random else 0
        places, (groups, lanes) = kept // self._count + 1, keys.shape
        self._normals = np.zeros((places, groups, setup.spins, 2, self._count, lanes), np.float32)
        self._least = np.ones((places, groups, self._count), np.float32)
        self._firsts = [-1] * places

    def after(self, done: int) -> tuple[Singles, Singles, int]:
        """A roll that holds the next kick after `done` of them, and the kicks before that roll."""
        place, first = min(done // self._count, len(self._firsts) - 1), done - done % self._count
        normals, least = self._normals[place], self._least[place]
        if self._is_random and self._firsts[place] != first:
            trajectory_kernel.roll_dice(self._keys, self._slots, first, normals, least)
            self._firsts[place] = first
        return normals, least, first


@cache
def _layouts(spins: int) -> Layouts:
    """A gap conserves the magnetisation, so rows that are taken by sector have few columns."""
    d = max(2**spins, 4)
    sectors = np.bitwise_count(np.arange(d))
    sizes = np.bincount(sectors)[sectors]
    by_sector = np.lexsort((sectors, -sizes, sizes % 4 > 0))
    lists = [np.flatnonzero(np.isin(sectors, sectors[four])) for four in by_sector.reshape(-1, 4)]
    every = np.tile(np.arange(d), d // 4)
    return (
        np.array([np.arange(d), by_sector], np.int64),
        np.array([every, np.resize(np.concatenate(lists), len(every))], np.int64),
        np.array([d * np.arange(d // 4 + 1), np.cumsum([0, *map(len, lists)])], np.int64),
    )
