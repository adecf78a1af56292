"""Runs on a sample, averaged over draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from nvpulse.errors import InputError
from nvpulse.simulators.executor import Scheduler
from nvpulse.simulators.spins.draws import Reals
from nvpulse.simulators.spins.drive import Run, Segment
from nvpulse.simulators.spins.sample import Sample, SampleLike, load_sample

Progress = Callable[[float, float], None]


@dataclass(frozen=True, eq=False)
class Evolution:
    mean: Reals
    error: Reals
    engine: str
    spins: int
    draws: int
    error_bound: float | None = None


@dataclass(frozen=True)
class Setup:
    sample: Sample
    engine: str
    seed: int
    spins: int
    draws: int
    takes_powers = True


def evolve(
    sample: SampleLike,
    runs: Sequence[Run],
    *,
    engine: str = "auto",
    seed: int = 0,
    spins: int | None = None,
    draws: int | None = None,
    scheduler: Scheduler = None,
    progress: Progress | None = None,
) -> Evolution:
    return average(configure(sample, engine, seed, spins, draws), runs, scheduler, progress)


def configure(
    sample: SampleLike,
    engine: str,
    seed: int,
    spins: int | None,
    draws: int | None,
    correlation: str | None = None,
) -> Setup:
    loaded = load_sample(sample)
    if loaded.relaxes or loaded.bath or loaded.signal or correlation:
        raise InputError("No engine takes relaxation, a bath, a signal or correlations yet.")
    count = (draws or loaded.draws or 200) if loaded.is_random else 1
    return Setup(loaded, "exact", seed, len(loaded.fields) or spins or loaded.default_spins, count)


def average(
    setup: Setup,
    runs: Sequence[Run],
    scheduler: Scheduler,
    progress: Progress | None,
    group: int = 1,
) -> Evolution:
    n = setup.spins
    drawn = setup.sample.draw(range(setup.draws), spins=n, seed=setup.seed)
    halves = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    s = np.array(
        [
            [np.kron(np.kron(np.eye(2**i), h), np.eye(2 ** (n - i - 1))) for i in range(n)]
            for h in halves
        ]
    )
    total = s.sum(1)
    pairs = sum(g * a[:, None] @ a[None] for g, a in zip(setup.sample.interaction, s, strict=True))
    static = np.tensordot(drawn.fields, s[2], 1) + np.tensordot(drawn.couplings, pairs, 2) / 2
    known: dict[Any, Any] = {}

    def matrix(item: Any, detuning: float) -> Any:
        if (item, detuning) not in known:
            if isinstance(item, Segment):
                turn = item.angle * (np.cos(item.phase) * total[0] + np.sin(item.phase) * total[1])
                free = 2 * np.pi * item.duration * (static + detuning * total[2])
                w, v = np.linalg.eigh(free + (1 + drawn.rotation_errors)[:, None, None] * turn)
                made = v * np.exp(-1j * w)[:, None] @ v.conj().mT
            elif isinstance(item, tuple):
                made = reduce(lambda u, i: matrix(i, detuning) @ u, item, 0 * static + np.eye(2**n))
            else:
                made = np.linalg.matrix_power(matrix(item.body, detuning), item.count)
            known[item, detuning] = made
        return known[item, detuning]

    values = np.empty((len(runs), setup.draws))
    for k, run in enumerate(runs):
        state = np.tile(
            np.linalg.eigh(np.tensordot(run.start, total, 1))[1][:, -1:], (setup.draws, 1, 1)
        )
        for item in run.drive:
            state = matrix(item, run.detuning) @ state
        values[k] = (
            (state.conj().mT @ np.tensordot(run.read, total, 1) @ state).real.ravel() * 2 / n
        )
        if len(known) > 1000:
            known.clear()
        if progress:
            progress(k + 1, len(runs))
    values = values.reshape(-1, group, setup.draws).mean(1)
    return Evolution(
        values.mean(1), values.std(1) / max(setup.draws - 1, 1) ** 0.5, "exact", n, setup.draws
    )
