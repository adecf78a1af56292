"""Pulsed ODMR: a weak π pulse against the drive's frequency."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from nvpulse.compiler import Play, Shot
from nvpulse.drivers import Bench
from nvpulse.errors import InputError
from nvpulse.experiments.acquisition.plan import Conditions, Plan, Point, lay_out
from nvpulse.experiments.analysis import ensemble
from nvpulse.experiments.analysis.fitting import (
    Curve,
    Fit,
    FitFailure,
    Solution,
    Unknown,
    best_multiple,
    finely,
    solve,
    usable,
)
from nvpulse.experiments.protocols import shots
from nvpulse.experiments.storage.table import Data, Quantity
from nvpulse.types import Reals
from nvpulse.units import Value, parse_frequency

FREQUENCY = Quantity("frequency", "drive frequency", "Hz")


def plan(
    bench: Bench, *, frequencies: Iterable[Value] | None = None, t90: Value | None = None
) -> Plan:
    """By default at 0.4 of the calibrated drive, and ±3 Rabi frequencies around the resonance."""
    quarter = shots.pulse_time(bench, t90, Fraction(5, 2))
    if frequencies is None:
        step = round(1 / (4 * quarter) * Fraction(3, 20))
        frequencies = (bench.settings.calibration.resonance + k * step for k in range(-20, 21))
    scanned = shots.scan(frequencies, "frequencies", parse_frequency)
    if min(scanned) <= 0:
        raise InputError("frequencies: give the drive's own, like 2.85GHz:2.89GHz:41.")
    pulse = shots.pulses(bench, "180@+x", quarter)
    pairs = ((shots.BRIGHT, Shot((Play(pulse),), "π pulse")),)
    return Plan(
        lay_out({FREQUENCY: scanned}, [shots.CONTRAST]),
        tuple(Point(pairs, Conditions(float(frequency))) for frequency in scanned),
        {"frequencies": scanned, "t90": quarter},
        facts={"duration": float(bench.on_grid(pulse).timed.cycle_time)},
    )


def fit(data: Data, facts: Mapping[str, Any]) -> Fit:
    """Rabi's line shape, widened by a Gaussian."""
    x, y, error = usable(data["frequency"], data["contrast"], data.error("contrast"), fewest=7)
    rabi = 1 / (2 * facts["duration"])

    def line(
        at: Reals, lines: tuple[float, ...], resonance: float, variance: float, depth: float
    ) -> Reals:
        nodes, weights = ensemble.detunings(variance, lines)
        offsets = np.add.outer(resonance - at, nodes)
        return depth * ensemble.flipped(rabi, offsets, facts["duration"]) @ weights

    def solve_with(lines: tuple[float, ...]) -> Solution:
        centres = np.linspace(x[0], x[-1], min(len(x), 200))
        guesses = [(centre, (k * rabi) ** 2) for centre in centres for k in (0.3, 1.5)]
        best, depth = best_multiple((line(x, lines, *each, 1) for each in guesses), y, error)
        unknowns = {
            "resonance": Unknown(guesses[best][0], rabi),
            "variance": Unknown(guesses[best][1], rabi**2, 0, (10 * rabi) ** 2),
            "depth": Unknown(depth, float(np.ptp(y))),
        }
        return solve(partial(line, x, lines), y, error, unknowns)

    solution, lines, notes = ensemble.best_hyperfine(solve_with)
    resonance = solution.estimate("resonance", "Hz")
    solution.require_signal("depth", "no line stands out. Widen --frequencies, or average more.")
    margin = math.hypot(rabi / 2, math.sqrt(solution.values["variance"]))
    if not x[0] + margin < resonance.value < x[-1] - margin:
        raise FitFailure("the line is not wholly inside the scan. Widen --frequencies.")
    solution.require_agreement("Scan one line only, or run rabi to set the π pulse.")
    estimates = {
        "resonance": resonance,
        "disorder": solution.root("variance", "Hz"),
        "contrast": solution.estimate("depth"),
    }
    curve = Curve("contrast", finely(x), line(finely(x), lines, **solution.values))
    return Fit(
        estimates, (curve,), solution.reduced_chi_squared, {"resonance": resonance.value}, notes
    )
