"""Rabi oscillations: one square pulse against its length.

Detuning speeds the oscillation up just as a stronger drive does. The pulse followed by its
inverse tells the two apart, since it flips only spins that are off resonance.
"""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from nvpulse.compiler import Play, Shot
from nvpulse.drivers import Bench
from nvpulse.experiments.acquisition.plan import Plan, Point, lay_out
from nvpulse.experiments.analysis import ensemble
from nvpulse.experiments.analysis.fitting import (
    Curve,
    Fit,
    FitFailure,
    Unknown,
    best_multiple,
    finely,
    solve,
    usable,
)
from nvpulse.experiments.protocols import shots
from nvpulse.experiments.storage.table import Data, Quantity
from nvpulse.sequences import Pulse, Sequence, Shape
from nvpulse.types import Reals
from nvpulse.units import Value

DURATION = Quantity("duration", "pulse length", "s")

_CHANNELS = (Quantity("contrast", "one pulse"), Quantity("undone", "pulse and its inverse"))
_FLAT = Shape("samples", samples=(1.0,))
"""Square, also on a bench that shapes its pulses: the calibration is that of a square pulse."""


def plan(
    bench: Bench, *, durations: Iterable[Value] | None = None, t90: Value | None = None
) -> Plan:
    """The drive is the one that is believed to give `t90`. By default, for four turns."""
    quarter = shots.pulse_time(bench, t90)
    played = bench.on_grid(shots.pulses(bench, "90@+x", quarter)).timed.t90
    if durations is None:
        step = max(shots.on_clock(bench, played / 2), bench.settings.tick)
        durations = [0, *(played + k * step for k in range(int(15 * played / step) + 1))]
    asked = shots.scan(durations, "durations")
    lengths, roundings = shots.clocked(bench, asked, "pulse length")
    return Plan(
        lay_out({DURATION: lengths}, _CHANNELS),
        tuple(_point(bench, length, played) for length in lengths),
        {"durations": asked, "t90": quarter},
        facts={"t90": float(played), "calibrated_t90": float(bench.settings.calibration.t90)},
        roundings=(*roundings, *shots.clocked(bench, [quarter], "t90")[1]),
    )


def _point(bench: Bench, length: Fraction, t90: Fraction) -> Point:
    angle = 90 * length / t90
    shape = bench.shape if bench.shape.is_square else _FLAT

    def pulse(phase: int) -> tuple[Play, ...]:
        if not angle:
            return ()
        # The compiler would correct a π pulse by the calibration's t180.
        steps = [Pulse(90, phase)] * 2 if angle == 180 else [Pulse(angle, phase)]
        return (Play(Sequence.from_pulses(steps, name="Rabi pulse").timed(t90=t90, shape=shape)),)

    there, label = pulse(0), f"{float(angle):g}° pulse"
    undone = Shot((*there, *pulse(180)), f"{label} and back")
    return Point(((shots.BRIGHT, Shot(there, label)), (shots.BRIGHT, undone)))


def _flips(
    at: Reals,
    rabi: float,
    offset: float,
    variance: float,
    spread: float,
    depth: float,
    lost: float,
    damping: float,
) -> Reals:
    """Both channels. `offset` is the square of the mean detuning."""
    detuning, drive, weight = ensemble.spins(variance, spread)
    detuning, drive = detuning + np.sqrt(offset), rabi * drive
    lengths = np.where(at > 0, at - lost, 0)[:, None]  # switches and edges shorten a pulse
    once = ensemble.flipped(drive, detuning, lengths)
    undone = (2 * once * detuning / drive) ** 2
    swing = np.array([once, undone]) @ weight - 0.5
    return depth * (0.5 + swing * np.exp(-damping * np.array([at, 2 * at])))


def fit(data: Data, facts: Mapping[str, Any]) -> Fit:
    """`t90` is that at the calibration's amplitude and power, whatever drive was played."""
    x, y, error = usable(data["duration"], *data.rows(), fewest=8)
    rates = np.linspace(0.25 / x[-1], 1 / (2 * np.median(np.diff(x))), 8 * len(x))
    best, depth = best_multiple((np.sin(np.pi * rate * x) ** 2 for rate in rates), y[0], error[0])
    rabi = float(rates[best])
    detuned = Unknown((0.1 * rabi) ** 2, (0.1 * rabi) ** 2, 0, (2 * rabi) ** 2)
    unknowns = {
        "rabi": Unknown(rabi, 0.1 / x[-1], 0.1 * rabi),
        "offset": detuned,
        "variance": detuned,
        "spread": Unknown(1e-4, 1e-3, 0, 0.06),
        "depth": Unknown(depth, float(np.ptp(y))),
        "lost": Unknown(0, 0.05 / rabi, -0.25 / rabi, 0.25 / rabi),
        "damping": Unknown(0, 0.1 / x[-1], -1 / x[-1]),
    }
    solution = solve(partial(_flips, x), y, error, unknowns)
    solution.require_signal("depth", "no oscillation stands out. Run odmr first, or average more.")
    solution.require_signal("rabi", "the Rabi frequency is left open. Lengthen --durations.")
    if solution.values["rabi"] * x[-1] < 0.75:
        raise FitFailure("the scan ends before the first turn. Lengthen --durations.")
    solution.require_agreement("Run odmr first, or take finer --durations.")
    expected = 1 / (4 * facts["t90"])
    estimates = {
        "t90": solution.derived(lambda rabi, **_: facts["calibrated_t90"] * expected / rabi, "s"),
        "rabi_frequency": solution.estimate("rabi", "Hz"),
        "drive_error": solution.derived(lambda rabi, **_: rabi / expected - 1),
        "dead_time": solution.estimate("lost", "s"),
        "contrast": solution.estimate("depth"),
    }
    rows = _flips(finely(x), **solution.values)
    curves = tuple(Curve(q.name, finely(x), row) for q, row in zip(_CHANNELS, rows, strict=True))
    return Fit(estimates, curves, solution.reduced_chi_squared, {"t90": estimates["t90"].value})
