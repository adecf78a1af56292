"""Weighted least squares, and the reasons for which a fit counts as failed."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from nvpulse.display import Displayable
from nvpulse.errors import CheckError, InputError, quote, suggest
from nvpulse.experiments.storage.table import listed
from nvpulse.types import Reals

SIGNIFICANT = 5
"""Standard errors by which a signal must stand out."""
WORST_CHI_SQUARED = 5
_WORST_MISFIT = 0.1
"""Of the data's range. Precise data may stray from a model by less without failing it."""


class FitFailure(Exception):
    """Its text completes the sentence "The fit failed: ..."."""


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Curve:
    """A fitted model, for drawing over the channel `name` or over the mean of all."""

    name: str
    x: Reals
    y: Reals


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayable):
    """`fit[name]` is a value in SI units. A failed fit has a `problem` and no estimates.

    Errors are one standard deviation, enlarged by the root of `reduced_chi_squared` where that is
    over 1. `calibration` has the keys of a bench's calibration that the fit measures.
    """

    _view = "measurements.fit"

    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    curves: tuple[Curve, ...] = ()
    reduced_chi_squared: float | None = None
    calibration: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    problem: str = ""

    def __getitem__(self, name: str) -> float:
        return self._estimate(name).value

    def error(self, name: str) -> float:
        return self._estimate(name).error

    def _estimate(self, name: str) -> Estimate:
        if self.problem:
            raise CheckError(f"The fit failed: {self.problem}")
        if name not in self.estimates:
            hints = (suggest(str(name), self.estimates), *self.notes)
            raise InputError(" ".join((f"This fit has no {quote(name)}.", *hints)))
        return self.estimates[name]

    def __repr__(self) -> str:
        found = (f"{name} = {e.value:.7g} {e.unit}".strip() for name, e in self.estimates.items())
        return f"<Fit failed: {self.problem}>" if self.problem else f"<Fit: {', '.join(found)}>"

    def to_dict(self) -> dict[str, Any]:
        return {
            "fit": {name: listed(each.value) for name, each in self.estimates.items()},
            "fit_error": {name: listed(each.error) for name, each in self.estimates.items()},
            "fit_units": {name: each.unit for name, each in self.estimates.items()},
            "fit_problem": self.problem or None,
            "fit_notes": list(self.notes),
            "reduced_chi_squared": self.reduced_chi_squared,
        }


@dataclass(frozen=True)
class Unknown:
    """A parameter's first guess, its bounds, and the size of a change that matters."""

    guess: float
    scale: float
    least: float = -math.inf
    most: float = math.inf


@dataclass(frozen=True, eq=False)
class Solution:
    values: dict[str, float]
    covariance: Reals
    chi_squared: float
    freedom: int
    misfit: float

    @property
    def reduced_chi_squared(self) -> float:
        return self.chi_squared / self.freedom

    def estimate(self, name: str, unit: str = "") -> Estimate:
        index = list(self.values).index(name)
        return Estimate(self.values[name], math.sqrt(self.covariance[index, index]), unit)

    def derived(self, function: Callable[..., float], unit: str = "") -> Estimate:
        """A function of the parameters, which it takes by name, with its propagated error."""
        value, slopes = function(**self.values), np.zeros(len(self.values))
        for index, (name, at) in enumerate(self.values.items()):
            step = 1e-3 * min(self.estimate(name).error, abs(at) or math.inf)
            slopes[index] = (function(**{**self.values, name: at + step}) - value) / step
        return Estimate(value, math.sqrt(abs(slopes @ self.covariance @ slopes)), unit)

    def root(self, name: str, unit: str) -> Estimate:
        """Of a variance, with an error that stays finite at zero."""
        found = self.estimate(name)
        root = math.sqrt(found.value)
        return Estimate(root, math.sqrt(found.value + found.error) - root, unit)

    def stands_out(self, name: str) -> bool:
        found = self.estimate(name)
        return abs(found.value) > SIGNIFICANT * found.error

    def require_signal(self, name: str, problem: str) -> None:
        if not self.stands_out(name):
            raise FitFailure(problem)

    def require_agreement(self, advice: str) -> None:
        if self.reduced_chi_squared > WORST_CHI_SQUARED and self.misfit > _WORST_MISFIT:
            raise FitFailure(
                f"the model does not describe the data (reduced χ² is "
                f"{self.reduced_chi_squared:.3g}). {advice}"
            )


def usable(x: Reals, y: Reals, error: Reals, *, fewest: int) -> tuple[Reals, Reals, Reals]:
    """The measured points, by rising `x`. `y` and `error` may have a row for each channel."""
    measured = np.isfinite(np.atleast_2d(y)).all(axis=0)
    if measured.sum() < fewest:
        raise FitFailure(f"it needs {fewest} measured points, and there are {measured.sum()}.")
    order = np.flatnonzero(measured)[np.argsort(x[measured], kind="stable")]
    if not (error[..., order] > 0).all():
        raise FitFailure("the points have no error bars. Take two averages or more.")
    return x[order], y[..., order], error[..., order]


def solve(
    model: Callable[..., Reals], y: Reals, error: Reals, unknowns: Mapping[str, Unknown]
) -> Solution:
    """The parameters, which `model` takes by name, that bring it closest to `y`."""
    guess, scale, least, most = np.array([list(vars(u).values()) for u in unknowns.values()]).T

    def named(steps: Reals) -> dict[str, float]:
        return dict(zip(unknowns, (guess + (steps - 1) * scale).tolist(), strict=True))

    def residuals(steps: Reals) -> Reals:
        return ((model(**named(steps)) - y) / error).ravel()

    # In units of each scale and starting from 1, since the first step is as long as the start.
    bounds = ((least - guess) / scale + 1, (most - guess) / scale + 1)
    start = np.clip(np.ones(len(guess)), *bounds)
    found = least_squares(residuals, start, bounds=bounds, max_nfev=200, ftol=1e-6)
    freedom = y.size - len(guess)
    if not found.success or freedom < 1:
        raise FitFailure("it did not converge. Check that the scan covers the signal.")
    _, sizes, directions = np.linalg.svd(found.jac, full_matrices=False)
    # What the data leave open gets a vast error, where a pseudo-inverse would give it none.
    spread = directions.T / np.maximum(sizes, 1e-6) * scale[:, None]
    chi_squared = 2 * float(found.cost)
    covariance = spread @ spread.T * max(chi_squared / freedom, 1)
    misfit = math.sqrt(np.mean((found.fun * error.ravel()) ** 2)) / (float(np.ptp(y)) or 1)
    return Solution(named(found.x), covariance, chi_squared, freedom, misfit)


def best_multiple(
    shapes: Iterable[Reals], y: Reals, error: Reals, factor: float | None = None
) -> tuple[int, float]:
    """Which shape, times `factor` or else the best one, comes closest to `y`; and that factor."""
    weighted = np.array([(shape / error).ravel() for shape in shapes])
    overlap, norm = weighted @ (y / error).ravel(), (weighted**2).sum(axis=1) + 1e-300
    if factor is not None:
        return int(np.argmax(2 * overlap - factor * norm)), factor
    best = int(np.argmax(overlap / np.sqrt(norm)))
    return best, float(overlap[best] / norm[best])


def finely(x: Reals, points: int = 400) -> Reals:
    """Positions between the measured ones, dense where those are dense."""
    return np.interp(np.linspace(0, len(x) - 1, points), np.arange(len(x)), x)
