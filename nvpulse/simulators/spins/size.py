"""The error of size: how far a few spins may be from the infinite diamond that they stand for."""

from dataclasses import replace

import numpy as np

from nvpulse.simulators.spins.engines.job import Problem
from nvpulse.types import Reals

CONVERGED = 0.05
"""The largest error of size, in polarization, at which a time counts as converged."""


def comparisons(problem: Problem) -> list[Problem]:
    """The other calculations that `size_error` needs."""
    if problem.geometry == "isolated":
        return []
    if problem.geometry == "probe":
        return [replace(problem, spins=problem.spins - 1 if problem.spins > 2 else 3)]
    return [replace(problem, spins=max(problem.spins // 2, 2))]


def size_error(problem: Problem, mean: Reals, others: list[Reals]) -> Reals:
    """For each run, from its `mean` and those of the `comparisons`."""
    factor = max(problem.spins - 1, 2) if problem.geometry == "probe" else 1
    return factor * np.abs(mean - others[0])
