"""T80: the search for it, and its errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nvpulse.sequences import AXES, SequenceLike, TimedSequence, as_timed
from nvpulse.simulators.executor import Scheduler, open_executor
from nvpulse.simulators.spins.cycle import axis_runs, cycle_drive
from nvpulse.simulators.spins.dynamics import T80_LEVEL, crossing_error, first_crossing
from nvpulse.simulators.spins.engines.choice import configure
from nvpulse.simulators.spins.engines.job import Problem
from nvpulse.simulators.spins.engines.schedule.tree import MOST_SEGMENTS
from nvpulse.simulators.spins.evolution import solve
from nvpulse.simulators.spins.numerics import Numerics
from nvpulse.simulators.spins.pulse_errors import PulseErrors
from nvpulse.simulators.spins.sample import SampleLike
from nvpulse.types import Progress
from nvpulse.units import format_time


@dataclass(frozen=True, repr=False)
class Coherence:
    """T80 as `time`, its standard `error` over draws and its `size_error`, in seconds.

    If the polarization never falls to 0.8, `reached` is false and `time` is how far the search
    went, a lower bound. `size_error` is None for an isolated cluster, or if it was not asked for.
    """

    time: float
    error: float
    reached: bool
    engine: str
    size_error: float | None = None

    def __float__(self) -> float:
        return self.time

    def __repr__(self) -> str:
        text = format_time(self.time, 3)
        if not self.reached:
            return f"<Coherence: T80 is over {text}>"
        if 0 < self.error < math.inf:
            text += f" ± {format_time(self.error, 2)}"
        if self.size_error is not None and math.isfinite(self.size_error):
            text += f", error of size {format_time(self.size_error, 2)}"
        return f"<Coherence: T80 = {text}>"

    def to_dict(self) -> dict[str, Any]:
        size_error = math.nan if self.size_error is None else self.size_error
        return {
            "t80_ns": self.time * 1e9,
            "t80_error_ns": self.error * 1e9 if math.isfinite(self.error) else None,
            "t80_size_error_ns": size_error * 1e9 if math.isfinite(size_error) else None,
            "reached": self.reached,
            "engine": self.engine,
        }


def t80(
    sequence: SequenceLike,
    sample: SampleLike = "dense-nv",
    *,
    engine: str = "auto",
    seed: int = 0,
    spins: int | None = None,
    size: int | None = None,
    draws: int | None = None,
    accuracy: float | None = None,
    size_error: bool = True,
    errors: PulseErrors | None = None,
    scheduler: Scheduler = None,
    progress: Progress | None = None,
) -> Coherence:
    """When the polarization, averaged over draws and the three starts, first falls to 0.8.

    It is read after every period up to 16, then eight times an octave, and interpolated.
    """
    numerics = Numerics(
        engine=engine,
        seed=seed,
        spins=spins,
        size=size,
        draws=draws,
        accuracy=accuracy,
        size_error=size_error,
        scheduler=scheduler,
    )
    timed, problem = as_timed(sequence), configure(sample, numerics)
    periods, mean, error, of_size = [0], np.ones(1), np.zeros(1), np.zeros(1)
    with open_executor(scheduler) as executor:
        numerics = replace(numerics, scheduler=executor)
        for limit in _search_limits(timed, problem):
            known = len(periods)
            while periods[-1] < limit:
                periods.append(periods[-1] + 2 ** max(periods[-1].bit_length() - 4, 0))
            if len(periods) == known:
                break
            counts = [count * timed.period_cycles for count in periods[known:]]
            result = solve(problem, axis_runs(timed, counts, errors), numerics, progress, len(AXES))
            mean, error = np.append(mean, result.mean), np.append(error, result.error)
            if result.size_error is not None:
                of_size = np.append(of_size, result.size_error)
            if mean.min() <= T80_LEVEL:
                break
    time = np.array(periods) * float(timed.period)
    crossing = first_crossing(time, mean)
    if crossing is None:
        return Coherence(float(time[-1]), 0.0, False, problem.engine)
    shift = crossing_error(time, mean, np.maximum.accumulate(of_size)) if len(of_size) > 1 else None
    return Coherence(crossing, crossing_error(time, mean, error), True, problem.engine, shift)


def _search_limits(timed: TimedSequence, problem: Problem) -> Iterator[int]:
    """How many periods each round of the search reaches. Most sequences need only the first."""
    if not problem.takes_powers:
        yield from (2**k for k in range(2, 13))
        return
    yield from (2**7, 2**14)
    yield min(2**30, MOST_SEGMENTS // (2 * timed.period_cycles * len(cycle_drive(timed))))
