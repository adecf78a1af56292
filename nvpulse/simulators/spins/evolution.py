"""Runs on a sample, averaged over draws: the one entrance to every engine."""

import importlib
import math
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
import psutil

from nvpulse.errors import InputError
from nvpulse.simulators.executor import Scheduler, checkpoint, open_executor
from nvpulse.simulators.spins.drive import Run
from nvpulse.simulators.spins.engines.choice import configure, is_stochastic
from nvpulse.simulators.spins.engines.job import Job, Problem, Tick
from nvpulse.simulators.spins.sample import SampleLike
from nvpulse.types import Progress, Reals
from nvpulse.units import format_quantity

Moments = tuple[int, Reals, Reals]
"""A number of draws, their mean, and their summed squared deviation from it."""

LONGEST_DRAW = 86_400
"""Seconds of one core."""
_TASK_BYTES = 2**24
_MODULES = {
    "exact": "dense.exact",
    "lindblad": "dense.lindblad",
    "state-vector": "state_vector.engine",
    "dtwa": "dtwa.pulsed",
    "dtwa-average": "dtwa.averaged",
}
"""Each engine's module, imported only when it runs."""


@dataclass(frozen=True, eq=False)
class Evolution:
    """For each run, the `mean` over draws and its standard `error`.

    The error is zero if nothing is random, and NaN for a single random draw. `error_bound`
    limits the norm of each state's error, if the engine truncates a series.
    """

    mean: Reals
    error: Reals
    engine: str
    spins: int
    draws: int
    error_bound: float | None = None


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
    """The reading of each run. What runs share is computed once for each draw.

    `progress(done, total)` counts draws, and may be called from any thread, one at a time.
    """
    return average(configure(sample, engine, seed, spins, draws), runs, scheduler, progress)


def average(
    setup: Problem,
    runs: Sequence[Run],
    scheduler: Scheduler,
    progress: Progress | None,
    group: int = 1,
) -> Evolution:
    """Each `group` of consecutive runs is averaged within a draw, and then counts as one."""
    if not runs:
        return Evolution(np.empty(0), np.empty(0), setup.engine, setup.spins, setup.draws)
    module = f"nvpulse.simulators.spins.engines.{_MODULES[setup.engine]}"
    job: Job = importlib.import_module(module).prepare(setup, runs)
    size = _task_size(setup, job, len(runs))
    tasks = (range(k, min(k + size, setup.draws)) for k in range(0, setup.draws, size))
    total: Moments = (0, np.zeros(len(runs) // group), np.zeros(len(runs) // group))
    meter = _Meter(progress, setup.draws)
    with open_executor(scheduler) as executor:
        is_local = executor.client is None
        threads = _threads_that_fit(setup, job, size) if is_local else None
        _refuse_endless(setup, job)
        task = partial(_moments, job, group, meter.tick if is_local else _ignore)
        with closing(executor.map(task, tasks, most_threads=threads)) as results:
            for moments in results:
                total = _merge(total, moments)
                meter.reach(total[0])
    return _evolution(setup, job, total)


def _task_size(setup: Problem, job: Job, runs: int) -> int:
    """Draws in a task. The workers play no part, so the sums are the same on any machines."""
    whole = setup.draws * job.seconds_per_draw
    # Long enough to hide a task's overhead, yet short enough for the work to be shared out.
    seconds = max(0.01, min(10 * job.seconds_per_task, whole / 4), min(whole / 256, 1))
    fitting = _TASK_BYTES / (job.bytes_per_draw + 16 * runs)
    size = max(min(seconds / job.seconds_per_draw, fitting), 1)
    return math.ceil(setup.draws / math.ceil(setup.draws / size))


def _threads_that_fit(setup: Problem, job: Job, size: int) -> int | None:
    needed = job.bytes_per_task + size * job.bytes_per_draw
    if needed < _TASK_BYTES / 4:
        return None
    free = psutil.virtual_memory().available
    if needed > free:
        if setup.correlation or "dtwa" in setup.engine:
            remedy = "Use fewer spins."
        else:
            remedy = f"Use --engine {_leaner_engine(setup)}, or fewer spins."
        raise InputError(
            f"{setup.spins:,} spins need {format_quantity(needed, 'B', 2)} of memory with the "
            f"{setup.engine} engine, and {format_quantity(free, 'B', 2)} is free. {remedy}"
        )
    return 1 if job.alone else max(int(0.8 * free / needed), 1)


def _leaner_engine(setup: Problem) -> str:
    return "dtwa" if setup.engine == "state-vector" else "state-vector"


def _refuse_endless(setup: Problem, job: Job) -> None:
    if job.seconds_per_draw <= LONGEST_DRAW:
        return
    if setup.sample.is_noisy:
        other = "With t1 and dephasing_time alone, the lindblad engine takes any number of cycles."
    else:
        other = "The exact engine takes any number of cycles, and dtwa-average is quick when large."
    raise InputError(
        f"One draw would take about {job.seconds_per_draw / LONGEST_DRAW:.2g} days with the "
        f"{setup.engine} engine, over the limit of one. Ask for fewer cycles or spins. {other}"
    )


def _moments(job: Job, group: int, tick: Tick, indices: range) -> Moments:
    values = job.values(indices, tick)
    if group > 1:
        values = values.reshape(len(indices), -1, group).mean(axis=2)
    mean = values.mean(axis=0)
    values -= mean
    return len(indices), mean, np.einsum("ij,ij->j", values, values)


def _merge(first: Moments, second: Moments) -> Moments:
    count, shift = first[0] + second[0], second[1] - first[1]
    squares = first[2] + second[2] + shift**2 * (first[0] * second[0] / count)
    return count, first[1] + shift * (second[0] / count), squares


def _evolution(setup: Problem, job: Job, total: Moments) -> Evolution:
    count, mean, squares = total
    if not np.isfinite(mean).all():
        raise InputError(
            "The spins turn through so many radians that rounding swamps the result. "
            "Ask for fewer cycles, or check the units of the sample's fields."
        )
    if count > 1:
        error = np.sqrt(squares / (count * (count - 1)))
    else:
        unknown = is_stochastic(setup.sample, setup.engine, setup.correlation)
        error = np.full(len(mean), math.nan if unknown else 0.0)
    return Evolution(mean, error, setup.engine, setup.spins, count, job.error_bound)


def _ignore(_: float) -> None:
    """A remote task cannot report its progress."""


class _Meter:
    """Progress from within running tasks, which may each take hours, and from finished ones."""

    def __init__(self, progress: Progress | None, total: int) -> None:
        self._progress, self._total = progress, total
        self._ticked = self._finished = 0.0
        self._lock = threading.Lock()

    def tick(self, draws: float) -> None:
        checkpoint()
        self._report(draws, 0)

    def reach(self, finished: int) -> None:
        self._report(0, finished)

    def _report(self, draws: float, finished: int) -> None:
        if self._progress is not None:
            with self._lock:
                self._ticked += draws
                self._finished = max(self._finished, finished)
                self._progress(min(max(self._ticked, self._finished), self._total), self._total)
