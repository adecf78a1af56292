"""The error of size: how far a few spins may be from the infinite diamond that they stand for."""

from dataclasses import replace

import numpy as np

from nvpulse.simulators.spins.averaging import Average
from nvpulse.simulators.spins.engines.job import Problem
from nvpulse.types import Reals

_WIGNER_ERROR = 0.04


def comparisons(problem: Problem) -> list[Problem]:
    """The other calculations that `size_error` needs."""
    if problem.geometry == "isolated":
        return []
    if problem.geometry == "probe":
        return [replace(problem, spins=problem.spins - 1 if problem.spins > 2 else 3)]
    return [replace(problem, spins=max(problem.spins // 2, 1))]


def size_error(main: Average, others: list[Average]) -> Reals:
    """For each run, from the `main` average and those of its `comparisons`."""
    difference = np.abs(main.mean - others[0].mean)
    if main.problem.geometry == "probe":
        return max(main.problem.spins - 1, 2) * difference
    # Two boxes share no draws, so much of their difference is chance.
    chance = np.nan_to_num(np.hypot(main.error, others[0].error))
    return np.maximum(difference - 2 * chance, 0) + wigner_error(main.mean)


def wigner_error(mean: Reals) -> Reals:
    """What the truncated Wigner approximation may miss at any size. It grows with the decay."""
    return _WIGNER_ERROR * np.maximum(1 - np.abs(mean), 0)
