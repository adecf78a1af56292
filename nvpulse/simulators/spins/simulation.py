"""Spins under a sequence alone, ideally prepared and read."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nvpulse.sequences import (
    AXES,
    DEFAULT_T90,
    DEFAULT_TAU,
    SequenceLike,
    TimedSequence,
    as_timed,
    cycle_counts,
)
from nvpulse.simulators.executor import Scheduler, open_executor
from nvpulse.simulators.spins.cycle import axis_runs, cycle_drive
from nvpulse.simulators.spins.dynamics import T80_LEVEL, Dynamics, first_crossing
from nvpulse.simulators.spins.engines.choice import configure
from nvpulse.simulators.spins.engines.job import Problem
from nvpulse.simulators.spins.engines.schedule.tree import MOST_SEGMENTS
from nvpulse.simulators.spins.evolution import average
from nvpulse.simulators.spins.sample import Sample, SampleLike, load_sample
from nvpulse.types import Progress
from nvpulse.units import format_time


@dataclass(frozen=True, repr=False)
class Coherence:
    """T80 and its standard error over draws, in seconds.

    If the polarization never falls to 0.8, `reached` is false and `time` is how far the search
    went, a lower bound.
    """

    time: float
    error: float
    reached: bool
    engine: str

    def __float__(self) -> float:
        return self.time

    def __repr__(self) -> str:
        time = format_time(self.time, 3)
        if not self.reached:
            return f"<Coherence: T80 is over {time}>"
        is_known = 0 < self.error < math.inf
        return f"<Coherence: T80 = {time}{f' ± {format_time(self.error, 2)}' if is_known else ''}>"

    def to_dict(self) -> dict[str, Any]:
        return {
            "t80_ns": self.time * 1e9,
            "t80_error_ns": self.error * 1e9 if math.isfinite(self.error) else None,
            "reached": self.reached,
            "engine": self.engine,
        }


def simulate(
    sequence: SequenceLike,
    sample: SampleLike = "dense-nv",
    cycles: int | Iterable[int] | None = None,
    *,
    engine: str = "auto",
    seed: int = 0,
    spins: int | None = None,
    draws: int | None = None,
    scheduler: Scheduler = None,
    progress: Progress | None = None,
    correlation: str | None = None,
) -> Dynamics:
    """The polarization after each of `cycles`, from starts along x, y and z.

    With `correlation`, the infinite-temperature autocorrelation instead: "total" for that of the
    total spin, "local" for that of single spins.
    """
    timed = as_timed(sequence)
    setup = configure(sample, engine, seed, spins, draws, correlation)
    counts = default_cycles(timed, setup.sample) if cycles is None else cycle_counts(cycles)
    result = average(setup, axis_runs(timed, counts), scheduler, progress)
    return Dynamics(
        counts,
        np.array(counts) * float(timed.cycle_time),
        dict(zip(AXES, result.mean.reshape(-1, 3).T, strict=True)),
        dict(zip(AXES, result.error.reshape(-1, 3).T, strict=True)),
        engine=result.engine,
        name=timed.name,
        sample=setup.sample.name,
        period_cycles=timed.period_cycles,
        spins=setup.spins,
        draws=setup.draws,
        seed=seed,
        error_bound=result.error_bound,
        observable=f"{correlation} correlation" if correlation else "polarization",
        notes=(*timed.sequence.notes, *_unused_suggestions(timed, setup.sample)),
    )


def _unused_suggestions(timed: TimedSequence, sample: Sample) -> Iterator[str]:
    times = (("τ", timed.tau, DEFAULT_TAU, sample.tau), ("t90", timed.t90, DEFAULT_T90, sample.t90))
    for name, used, default, suggested in times:
        if used == default and suggested is not None and suggested != used:
            wanted = format_time(suggested)
            yield f"{name} is {format_time(used)}, where {sample.name} suggests {wanted}."


def t80(
    sequence: SequenceLike,
    sample: SampleLike = "dense-nv",
    *,
    engine: str = "auto",
    seed: int = 0,
    spins: int | None = None,
    draws: int | None = None,
    scheduler: Scheduler = None,
    progress: Progress | None = None,
) -> Coherence:
    """When the polarization, averaged over draws and the three starts, first falls to 0.8.

    It is read after every period up to 16, then eight times an octave, and interpolated.
    """
    timed = as_timed(sequence)
    setup = configure(sample, engine, seed, spins, draws)
    periods, mean, error = [0], np.ones(1), np.zeros(1)
    with open_executor(scheduler) as executor:
        for limit in _search_limits(timed, setup):
            known = len(periods)
            while periods[-1] < limit:
                periods.append(periods[-1] + 2 ** max(periods[-1].bit_length() - 4, 0))
            if len(periods) == known:
                break
            runs = axis_runs(timed, [count * timed.period_cycles for count in periods[known:]])
            result = average(setup, runs, executor, progress, group=len(AXES))
            mean, error = np.append(mean, result.mean), np.append(error, result.error)
            if mean.min() <= T80_LEVEL:
                break
    time = np.array(periods) * float(timed.period)
    crossing = first_crossing(time, mean)
    if crossing is None:
        return Coherence(float(time[-1]), 0.0, False, setup.engine)
    bounds = (first_crossing(time, mean + sign * error) for sign in (-1, 1))
    shifts = [abs(bound - crossing) for bound in bounds if bound is not None]
    return Coherence(crossing, float(np.mean(shifts or math.nan)), True, setup.engine)


def _search_limits(timed: TimedSequence, setup: Problem) -> Iterator[int]:
    """How many periods each round of the search reaches. Most sequences need only the first."""
    if not setup.takes_powers:
        yield from (2**k for k in range(2, 13))
        return
    yield from (2**7, 2**14)
    yield min(2**30, MOST_SEGMENTS // (2 * timed.period_cycles * len(cycle_drive(timed))))


def default_cycles(sequence: SequenceLike, sample: SampleLike = "dense-nv") -> tuple[int, ...]:
    """Thirteen evenly spaced whole periods, from 0 to about four times T80.

    A few draws of a small, static likeness of the sample set the range, so this is quick.
    """
    timed, full = as_timed(sequence), load_sample(sample)
    small = full.replace(
        fields=full.fields[:5],
        couplings=[row for row in full.couplings if max(row[:2]) < 5],
        spins=None,
        draws=None,
        t1=None,
        dephasing_time=None,
        bath=None,
        signal=None,
    )
    coherence = t80(timed, small, draws=32 if small.is_random else None)
    longest = 4 * coherence.time if coherence.reached else math.inf
    longest = min(longest, full.t1 or math.inf, 2 * (full.dephasing_time or math.inf))
    step = 1.0 if math.isinf(longest) else max(longest / float(timed.period) / 12, 1.0)
    step = min(step, 20 if full.bath or full.signal else 10**4)
    return tuple(k * int(float(f"{step:.1g}")) * timed.period_cycles for k in range(13))
