"""Independent spins with a spread of detunings and drives: the model behind the calibrations.

Off resonance a spin turns faster, at √(Ω² + δ²). A fit that ignored this would put t90 1 % low
in a dense ensemble.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from nvpulse.experiments.analysis.fitting import FitFailure, Solution
from nvpulse.simulators.spins.sample import HYPERFINE_LINES
from nvpulse.types import Reals

_BETTER = 25
"""The fall in χ² that a hyperfine structure must bring."""

_DETUNINGS = np.linspace(-4.5, 4.5, 61)
_DETUNING_WEIGHTS = np.exp(-(_DETUNINGS**2) / 2) / np.exp(-(_DETUNINGS**2) / 2).sum()
_DRIVES, _DRIVE_WEIGHTS = hermegauss(7)


def detunings(variance: float, lines: tuple[float, ...] = (0.0,)) -> tuple[Reals, Reals]:
    """Nodes and weights of a Gaussian around each line."""
    nodes = np.add.outer(lines, np.sqrt(variance) * _DETUNINGS).ravel()
    return nodes, np.tile(_DETUNING_WEIGHTS, len(lines)) / len(lines)


def spins(detuning_variance: float, drive_variance: float) -> tuple[Reals, Reals, Reals]:
    """The detuning, relative drive and weight of each spin of a quadrature."""
    nodes, weights = detunings(detuning_variance)
    detuning, drive = np.meshgrid(nodes, 1 + np.sqrt(drive_variance) * _DRIVES)
    weight = np.outer(_DRIVE_WEIGHTS / _DRIVE_WEIGHTS.sum(), weights)
    return detuning.ravel(), drive.ravel(), weight.ravel()


def flipped(rabi: Reals | float, detuning: Reals, duration: Reals | float) -> Reals:
    """The chance that a square pulse flips a spin (Rabi's formula), for frequencies in Hz."""
    return (np.pi * rabi * duration * np.sinc(np.hypot(rabi, detuning) * duration)) ** 2


def best_hyperfine(
    solve_with: Callable[[tuple[float, ...]], Solution],
) -> tuple[Solution, tuple[float, ...], tuple[str, ...]]:
    """The fit with one line, unless the lines of ¹⁴N or ¹⁵N are clearly better; and a note."""
    found, failures = {}, []
    for name, lines in HYPERFINE_LINES.items():
        try:
            found[name] = solve_with(lines)
        except FitFailure as failure:
            failures.append(failure)
    if not found:
        raise failures[0]
    best = min(found, key=lambda name: found[name].chi_squared)
    gain = found["none"].chi_squared - found[best].chi_squared if "none" in found else np.inf
    if gain < _BETTER * max(found[best].reduced_chi_squared, 1):
        return found["none"], HYPERFINE_LINES["none"], ()
    return found[best], HYPERFINE_LINES[best], (f"Fitted with the hyperfine lines of {best}.",)
