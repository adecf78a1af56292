"""Ramsey fringes in both quadratures, which give the detuning with its sign."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from nvpulse.compiler import Shot, turn
from nvpulse.drivers import Bench
from nvpulse.experiments.acquisition.plan import Plan, Point, lay_out
from nvpulse.experiments.analysis import ensemble
from nvpulse.experiments.analysis.fitting import (
    Curve,
    Fit,
    Solution,
    Unknown,
    best_multiple,
    finely,
    solve,
    usable,
)
from nvpulse.experiments.protocols import shots
from nvpulse.experiments.storage.table import Data
from nvpulse.types import Reals
from nvpulse.units import Value

_CHANNELS = shots.POLARIZATIONS[:2]


def plan(bench: Bench, *, delays: Iterable[Value] | None = None, t90: Value | None = None) -> Plan:
    quarter = shots.pulse_time(bench, t90)
    if delays is None:
        delays = shots.geometric(10e-9, 3e-6, 50, bench.settings.tick)
    asked = shots.scan(delays, "delays")
    played, roundings = shots.clocked(bench, asked, "delay")
    like = shots.pulses(bench, "90@+x", quarter)
    first = turn(like, (1, 0, 0), name="preparation")

    def shot(delay: Fraction, axis: Reals) -> Shot:
        return Shot((*first, *shots.wait(delay), *turn(like, axis, name="readout", back=True)))

    return Plan(
        lay_out({shots.DELAY: played}, _CHANNELS),
        tuple(Point(tuple((shot(t, a), shot(t, -a)) for a in np.eye(3)[:2])) for t in played),
        {"delays": asked, "t90": quarter},
        references=shots.references(bench, quarter),
        facts={
            "t90": float(bench.on_grid(like).timed.t90),
            "resonance": float(bench.settings.calibration.resonance),
        },
        roundings=roundings,
    )


def fit(data: Data, facts: Mapping[str, Any]) -> Fit:
    """x + iy = A·exp(−(t/T2*)^p + 2πi·Δ·t + iφ), where t counts 2/π of each pulse.

    φ takes up what faulty pulses add to the phase, which would otherwise pass for detuning.
    """
    x, y, error = usable(data["delay"], *data.rows(), fewest=6)
    in_pulses = 4 * facts["t90"] / math.pi

    def fringes(
        delay: Reals,
        lines: tuple[float, ...],
        detuning: float,
        rate: float,
        exponent: float = 2,
        amplitude: float = 1,
        offset: float = 0,
    ) -> Reals:
        time = delay + in_pulses
        beats = np.cos(2 * np.pi * np.outer(time, lines)).mean(axis=1)
        phase = 2 * np.pi * detuning * time + offset
        size = amplitude * np.exp(-((rate * time) ** exponent)) * beats
        return size * np.array([np.cos(phase), np.sin(phase)])

    def solve_with(lines: tuple[float, ...]) -> Solution:
        fastest = min(1 / (2 * np.diff(x).min()), 1 / (4 * facts["t90"]))
        guesses = [
            (detuning, rate)
            for rate in np.geomspace(0.3 / x[-1], 1 / (x[1] + in_pulses), 8)
            for detuning in np.linspace(-1, 1, 2 * int(min(4 * fastest / rate, 400)) + 3) * fastest
        ]
        best, amplitude = best_multiple((fringes(x, lines, *each) for each in guesses), y, error)
        detuning, rate = guesses[best]
        unknowns = {
            "detuning": Unknown(detuning, 0.1 * max(rate, 1 / x[-1])),
            "rate": Unknown(rate, rate, 0),
            "exponent": Unknown(2, 1, 0.5, 4),
            "amplitude": Unknown(amplitude, 1),
            "offset": Unknown(0, 0.1),
        }
        return solve(partial(fringes, x, lines), y, error, unknowns)

    solution, lines, notes = ensemble.best_hyperfine(solve_with)
    solution.require_signal("amplitude", "no fringe stands out. Run odmr and rabi first.")
    solution.require_agreement("Take finer --delays, or run odmr first.")
    estimates = {
        "detuning": solution.estimate("detuning", "Hz"),
        "resonance": solution.derived(lambda detuning, **_: facts["resonance"] + detuning, "Hz"),
    }
    if solution.stands_out("rate"):
        estimates["t2_star"] = solution.derived(lambda rate, **_: 1 / rate, "s")
        estimates["exponent"] = solution.estimate("exponent")
    else:
        notes += ("The fringes hardly decay, so T2* is not known. Lengthen --delays.",)
    rows = fringes(finely(x, 1500), lines, **solution.values)
    curves = tuple(Curve(q.name, finely(x, 1500), r) for q, r in zip(_CHANNELS, rows, strict=True))
    calibration = {"resonance": estimates["resonance"].value}
    return Fit(estimates, curves, solution.reduced_chi_squared, calibration, notes)
