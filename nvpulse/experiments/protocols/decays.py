"""Hahn echo, T1, and the decay under any sequence."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from nvpulse.compiler import Shot, turn
from nvpulse.drivers import Bench
from nvpulse.experiments.acquisition.plan import Pair, Plan, Point, lay_out
from nvpulse.experiments.analysis.fitting import (
    SIGNIFICANT,
    WORST_CHI_SQUARED,
    Curve,
    Estimate,
    Fit,
    FitFailure,
    Unknown,
    finely,
    solve,
    usable,
)
from nvpulse.experiments.protocols import shots, sweep
from nvpulse.experiments.protocols.shots import POLARIZATIONS
from nvpulse.experiments.storage.table import Data
from nvpulse.sequences import SequenceLike, as_timed
from nvpulse.simulators.spins.dynamics import T80_LEVEL, first_crossing
from nvpulse.types import Reals
from nvpulse.units import Value, format_time

_LEAST_FALL = 0.15
_ROUGH = "The curve misses the points by more than their errors, so its values depend on the scan."


def plan_echo(
    bench: Bench, *, delays: Iterable[Value] | None = None, t90: Value | None = None
) -> Plan:
    """Each delay is the whole free time, half before the π pulse and half after it."""
    quarter, step = shots.pulse_time(bench, t90), 2 * bench.settings.tick
    asked = shots.scan(
        shots.geometric(1e-7, 1e-3, 33, step) if delays is None else delays, "delays"
    )
    played, roundings = shots.clocked(bench, asked, "delay", step)

    def pair(delay: Fraction) -> Pair:
        text = "tau 180@+x tau" if delay else "180@+x"
        return shots.both_signs(shots.pulses(bench, text, quarter, delay / 2 or None), 1, "+x")

    return Plan(
        lay_out({shots.DELAY: played}, POLARIZATIONS[:1]),
        tuple(Point((pair(delay),)) for delay in played),
        {"delays": asked, "t90": quarter},
        references=shots.references(bench, quarter),
        roundings=roundings,
    )


def plan_t1(
    bench: Bench, *, delays: Iterable[Value] | None = None, t90: Value | None = None
) -> Plan:
    """A wait in the dark, read with and without a π pulse."""
    quarter = shots.pulse_time(bench, t90)
    if delays is None:
        delays = shots.geometric(1e-5, 2e-2, 23, shots.on_clock(bench, Fraction(1, 10**6)))
    asked = shots.scan(delays, "delays")
    played, roundings = shots.clocked(bench, asked, "delay")
    flip = turn(shots.pulses(bench, "90@+x", quarter), (0, 0, -1), name="readout", back=True)
    waits = map(shots.wait, played)
    return Plan(
        lay_out({shots.DELAY: played}, POLARIZATIONS[2:]),
        tuple(Point(((Shot(wait), Shot((*wait, *flip))),)) for wait in waits),
        {"delays": asked, "t90": quarter},
        references=shots.references(bench, quarter),
        roundings=roundings,
    )


def plan_decay(
    bench: Bench, sequence: SequenceLike, *, cycles: int | Iterable[int] | None = None
) -> Plan:
    timed = as_timed(sequence, shape=bench.shape)
    counts = shots.doubling_cycles(timed) if cycles is None else cycles
    planned = sweep.plan(bench, timed, cycles=counts)
    settings = {key: planned.settings[key] for key in ("sequence", "cycles")}
    return replace(planned, settings=settings, facts={"period_cycles": timed.period_cycles})


def fit_echo(data: Data, facts: Mapping[str, Any]) -> Fit:
    name = "polarization_x"
    return stretched(data["delay"], data[name], data.error(name), "t2", name, "--delays")


def fit_t1(data: Data, facts: Mapping[str, Any]) -> Fit:
    name = "polarization_z"
    return stretched(data["delay"], data[name], data.error(name), "t1", name, "--delays", 1)


def fit_decay(data: Data, facts: Mapping[str, Any]) -> Fit:
    """Of the mean over x, y and z. T80 comes from the points at whole periods, not the curve."""
    mean, error = data.mean(*(each.name for each in POLARIZATIONS))
    fit = stretched(data["time"], mean, error, "decay_time", "fit to the mean", "--cycles")
    whole = np.where(data["cycles"] % facts["period_cycles"], np.nan, mean)
    try:
        return replace(fit, estimates={**fit.estimates, "t80": _t80(data["time"], whole, error)})
    except FitFailure:
        note = "No two whole periods bracket a mean of 0.8, so T80 is not known."
        return replace(fit, notes=(*fit.notes, note))


def stretched(
    time: Reals,
    values: Reals,
    error: Reals,
    name: str,
    curve: str,
    flag: str,
    exponent: float | None = None,
) -> Fit:
    """A·exp(−(t/T)^β), with T under `name`. With a free exponent, only down to 0.3 A."""
    x, y, error = usable(time, values, error, fewest=5)
    if not y[0] > SIGNIFICANT * error[0]:
        raise FitFailure("there is no polarization to begin with. Run odmr and rabi first.")
    if y[0] - y[1:].min() < max(_LEAST_FALL * y[0], SIGNIFICANT * np.hypot(error[0], error.max())):
        raise FitFailure(
            f"there is too little decay within {format_time(x[-1], 3)}. Extend {flag}."
        )
    part = slice(None) if exponent else sweep.initial_decay(y, 5, 0.3)
    x, y, error = x[part], y[part], error[part]

    def decay(at: Reals, amplitude: float, log_time: float, exponent: float) -> Reals:
        return amplitude * np.exp(-((at / np.exp(log_time)) ** exponent))

    half = float(np.log(x[1 + np.argmin(abs(y[1:] - y[0] / 2))]))
    unknowns = {"amplitude": Unknown(y[0], 1), "log_time": Unknown(half, 1, half - 12, half + 12)}
    model = partial(decay, exponent=exponent) if exponent else decay
    unknowns |= {} if exponent else {"exponent": Unknown(1, 0.5, 0.1, 6)}
    solution = solve(partial(model, x), y, error, unknowns)
    if solution.estimate("log_time").error > 0.5:
        raise FitFailure(f"the points do not resolve the decay. Put more of {flag} within it.")
    solution.require_agreement("The signal oscillates, or has more than one rate.")
    estimates = {name: solution.derived(lambda log_time, **_: float(np.exp(log_time)), "s")}
    estimates |= {
        key: solution.estimate(key) for key in ("exponent", "amplitude") if key in unknowns
    }
    curves = (Curve(curve, finely(x), model(finely(x), **solution.values)),)
    notes = (_ROUGH,) if solution.reduced_chi_squared > WORST_CHI_SQUARED else ()
    return Fit(estimates, curves, solution.reduced_chi_squared, notes=notes)


def _t80(time: Reals, values: Reals, error: Reals) -> Estimate:
    x, y, error = usable(time, values, error, fewest=2)
    if (crossing := first_crossing(x, y)) is None:
        raise FitFailure
    after = int(np.argmax(y <= T80_LEVEL))
    slope = (y[after - 1] - y[after]) / (x[after] - x[after - 1])
    return Estimate(crossing, float(np.interp(crossing, x, error) / slope), "s")
