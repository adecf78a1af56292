"""Pulse errors, each amplified by a train of π pulses that cancels the others."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nvpulse.compiler import Play, Shot
from nvpulse.drivers import Bench
from nvpulse.experiments.acquisition.plan import Pair, Plan, Point, lay_out
from nvpulse.experiments.analysis import ensemble
from nvpulse.experiments.analysis.fitting import (
    Curve,
    Estimate,
    Fit,
    FitFailure,
    Solution,
    Unknown,
    best_multiple,
    solve,
    usable,
)
from nvpulse.experiments.protocols import shots
from nvpulse.experiments.storage.table import Data, Quantity
from nvpulse.sequences import Pulse, Sequence
from nvpulse.types import Reals
from nvpulse.units import Value

Spinor = tuple[NDArray[np.complex128], NDArray[np.complex128]]
"""The first column (a, b) of a rotation in SU(2), for each spin."""

_WORST_MISS = 0.1
_LINE_SHAPE_DOUBT = 0.05
"""Of the angle that detuning adds. The model takes the line as Gaussian, and the spins as free."""
_WORTH_SAVING = 1e-3
"""A mixer's imbalance, or phase error in radians, below which it is left as it is."""


@dataclass(frozen=True)
class _Train:
    """Either of `firsts`, for the two signs, then `cycle` many times over, then `last`."""

    quantity: Quantity
    firsts: tuple[str, str]
    cycle: str
    last: str = ""


_X, _Y = ("90@+x", "90@-x"), ("90@+y", "90@-y")
_THERE_AND_BACK = "180@+x 180@-x"
_TRAINS = (
    _Train(Quantity("angle_x", "angle of x pulses"), _X[::-1], "180@+x 180@+x"),
    _Train(Quantity("angle_y", "angle of y pulses"), _Y[::-1], "180@+y 180@+y"),
    _Train(
        Quantity("phase", "phase of y against x"),
        _Y,
        "180@+x 180@+y 180@+x 180@+y 180@+x 180@-y 180@+x 180@-y",
        "90@+x",
    ),
    _Train(Quantity("offset", "mean detuning"), _Y, _THERE_AND_BACK),
    _Train(Quantity("spread", "spread of detunings"), _Y, _THERE_AND_BACK, "90@-y"),
    _Train(Quantity("drives", "spread of drives"), _X, "180@+x 180@+x", "90@-x"),
)


def plan(
    bench: Bench, *, cycles: int | Iterable[int] | None = None, t90: Value | None = None
) -> Plan:
    quarter = shots.pulse_time(bench, t90)
    counts = shots.scan_cycles(range(9) if cycles is None else cycles)
    texts = {text for t in _TRAINS for text in (*t.firsts, t.cycle, t.last) if text}
    timed = {text: shots.pulses(bench, text, quarter) for text in texts}

    def pair(train: _Train, count: int) -> Pair:
        rest = (Play(timed[train.cycle], count), *([Play(timed[train.last])] if train.last else []))
        label = f"{train.quantity.label}, {count} cycles"
        plus, minus = (Shot((Play(timed[first]), *rest), label) for first in train.firsts)
        return plus, minus

    calibration = bench.settings.calibration
    return Plan(
        lay_out({shots.CYCLES: counts}, [train.quantity for train in _TRAINS]),
        tuple(Point(tuple(pair(train, count) for train in _TRAINS)) for count in counts),
        {"cycles": counts, "t90": quarter},
        references=shots.references(bench, quarter),
        facts={
            "t90": float(bench.on_grid(timed[_X[0]]).timed.t90),
            "calibrated_t90": float(calibration.t90),
            "envelope": [1.0] if bench.shape.is_square else bench.shape.slices(24).tolist(),
            "mixer": calibration.mixer.model_dump(include={"gain", "skew"})
            if bench.settings.wiring.is_analog
            else None,
        },
    )


def fit(data: Data, facts: Mapping[str, Any]) -> Fit:
    """All six trains at once. Detunings count in Rabi frequencies until the end."""
    x, y, error = usable(data["cycles"], *data.rows(), fewest=4)
    model = partial(_signals, x, facts["envelope"])
    unknowns = _first_guesses(x, y, error)
    rough = solve(model, y, error, unknowns)
    # A line that is not Gaussian spoils the detunings' trains most, so each counts as it fits.
    misses = np.sqrt(np.mean((model(**rough.values) - y) ** 2, axis=1, keepdims=True))
    unknowns = {name: replace(each, guess=rough.values[name]) for name, each in unknowns.items()}
    solution = solve(model, y, np.maximum(error, misses), unknowns)
    advice = "Run odmr and rabi first, or take fewer --cycles."
    solution.require_signal("amplitude", f"no signal stands out. {advice}")
    if np.any(misses[:3] > np.maximum(_WORST_MISS, 3 * error[:3].mean())):
        raise FitFailure(f"the model does not describe the trains of pulses. {advice}")
    angle = _angle(solution)
    rabi, t90 = 1 / (4 * facts["t90"]), facts["calibrated_t90"] / (1 + angle.value)
    estimates = {
        "angle_error": angle,
        "y_imbalance": solution.estimate("imbalance"),
        "phase_error": _phase(solution),
        "detuning": solution.derived(lambda offset, **_: offset * rabi, "Hz"),
        "t90": Estimate(t90, t90 * angle.error / (1 + angle.value), "s"),
    }
    counts = np.unique(np.linspace(0, x[-1], 200).round())
    rows = _signals(counts, facts["envelope"], **solution.values)
    curves = tuple(Curve(t.quantity.name, counts, r) for t, r in zip(_TRAINS, rows, strict=True))
    calibration = {"t90": estimates["t90"].value, **_mixer(estimates, facts["mixer"])}
    return Fit(estimates, curves, rough.reduced_chi_squared, calibration)


def _angle(solution: Solution) -> Estimate:
    found, values = solution.estimate("angle"), solution.values
    from_detuning = (values["variance"] + values["offset"] ** 2) / 2
    return Estimate(found.value, math.hypot(found.error, _LINE_SHAPE_DOUBT * from_detuning))


def _phase(solution: Solution) -> Estimate:
    """Detuning starts the phase train at twice `offset`. What interactions do to that in each
    pulse is known only to be about `damping`, and looks just like a phase error."""
    found, values = solution.estimate("phase"), solution.values
    doubt = 2 * values["offset"] * values["damping"]
    return Estimate(found.value, math.hypot(found.error, doubt), "rad")


def _first_guesses(cycles: Reals, y: Reals, error: Reals) -> dict[str, Unknown]:
    """Each of the first four trains swings at a rate that is proportional to one error."""
    turns = np.linspace(-2, 2, 401)
    decay = np.exp(-cycles / max(cycles[-1] / 2, 1))
    swings = [decay * np.sin(turn * cycles) for turn in turns]
    along_x, along_y, phase, offset = (
        turns[best_multiple(swings, y[row], error[row], factor=1)[0]] for row in range(4)
    )
    variances = np.geomspace(1e-6, 0.3, 40)
    # The size of the fourth and fifth trains together falls with the spread of the detunings.
    sizes = (np.exp(-8 * variance * cycles**2) for variance in variances)
    variance = variances[best_multiple(sizes, np.hypot(y[3], y[4]), error[4], factor=1)[0]]
    return {
        "angle": Unknown(along_x / (2 * math.pi), 0.01, -0.5, 0.5),
        "imbalance": Unknown((along_y - along_x) / (2 * math.pi), 0.01, -0.7, 0.7),
        "phase": Unknown(phase / 8, 0.01),
        "offset": Unknown(offset / 4, 0.02),
        "variance": Unknown(variance, variance, 0, 1),
        "spread": Unknown(1e-4, 3e-4, 0, 0.06),
        "amplitude": Unknown(1, 0.1),
        "damping": Unknown(0, 1e-3, -0.01),
    }


def _mixer(found: Mapping[str, Estimate], mixer: Mapping[str, float] | None) -> dict[str, float]:
    """The mixer's true gain and skew, from what the present correction leaves of them."""
    imbalance, phase = found["y_imbalance"], found["phase_error"]
    is_slight = all(abs(e.value) <= max(3 * e.error, _WORTH_SAVING) for e in (imbalance, phase))
    if mixer is None or is_slight:
        return {}
    believed = 1j * mixer["gain"] * np.exp(1j * math.radians(mixer["skew"]))
    seen = 1j * (1 + imbalance.value) * np.exp(1j * phase.value)
    actual = (believed.real + believed.imag * seen) / 1j
    return {"mixer.gain": float(abs(actual)), "mixer.skew": math.degrees(np.angle(actual))}


def _signals(
    cycles: Reals,
    envelope: list[float],
    angle: float,
    imbalance: float,
    phase: float,
    offset: float,
    variance: float,
    spread: float,
    amplitude: float,
    damping: float,
) -> Reals:
    """What each train reads after each count of cycles. Interactions are a `damping` per pulse."""
    detuning, drive, weight = ensemble.spins(variance, spread)

    @cache
    def about_x(degrees: Fraction, is_y: bool) -> Spinor:
        strength = (1 + angle) * (1 + imbalance * is_y) * drive
        return _pulse(strength, detuning + offset, degrees, envelope)

    def rotation(pulse: Pulse) -> Spinor:
        is_y = pulse.phase % 180 == 90
        a, b = about_x(pulse.angle, is_y)
        return a, b * np.exp(1j * (math.radians(pulse.phase) + phase * is_y))

    def played(text: str) -> Spinor:
        return _in_turn(map(rotation, _PULSES[text]))

    rows = []
    for train in _TRAINS:
        rest = [_power(played(train.cycle), cycles), *([played(train.last)] if train.last else [])]
        plus, minus = (abs(_in_turn([played(first), *rest])[0]) ** 2 for first in train.firsts)
        pulses = cycles * len(_PULSES[train.cycle])
        rows.append((plus - minus) @ weight * np.exp(-damping * pulses))
    return amplitude * np.array(rows)


_PULSES = {
    text: Sequence.from_pulses(text).pulses
    for train in _TRAINS
    for text in (*train.firsts, train.cycle, train.last)
    if text
}


def _pulse(drive: Reals, detuning: Reals, degrees: Fraction, envelope: list[float]) -> Spinor:
    slices = []
    for share in envelope:
        across, along = drive * share * math.radians(degrees), detuning * math.radians(degrees)
        along = along / len(envelope)
        half = np.hypot(across, along) / 2
        scale = -0.5j * np.sinc(half / np.pi)
        slices.append((np.cos(half) + scale * along, scale * across))
    return _in_turn(slices)


def _in_turn(rotations: Iterable[Spinor]) -> Spinor:
    (a, b), *later = rotations
    for c, d in later:
        a, b = c * a - d.conj() * b, d * a + c.conj() * b
    return a, b


def _power(rotation: Spinor, counts: Reals) -> Spinor:
    a, b = rotation
    sine = np.hypot(a.imag, abs(b))
    half = counts[:, None] * np.arctan2(sine, a.real)
    scale = np.sin(half) / np.maximum(sine, 1e-300)
    return np.cos(half) + 1j * scale * a.imag, scale * b
