"""The two comparisons of DROID-60 with DROID-R2D2 in arXiv:2303.07374, computed afresh."""

from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from nvpulse.design.diagnosis.clusters import Cluster
from nvpulse.display import Plottable
from nvpulse.errors import InputError
from nvpulse.sequences import DEFAULT_T90, DEFAULT_TAU, TimedSequence, load
from nvpulse.theory import lambda_range, xxz
from nvpulse.units import Value, nanoseconds, parse_time

DISORDER_HZ, COUPLING_HZ = 4e6, 35e3

_PAIR = Cluster((DISORDER_HZ, 0.0), ((0, 1, COUPLING_HZ),))
_POINTS = 13
_SCALES = np.linspace(0, 1.5, _POINTS).tolist()


@dataclass(frozen=True)
class ErrorCurves:
    """One sequence's errors in Hz: all of them at the paper's pair, then XZ or YI along a sweep."""

    sequence: str
    pulses: str
    errors: dict[str, float]
    disorder_hz: list[float]
    xz_by_disorder: list[float]
    coupling_hz: list[float]
    xz_by_coupling: list[float]
    lambdas: list[float]
    xz_by_lambda: list[float]
    yi_by_lambda: list[float]


@dataclass(frozen=True)
class PaperComparisons(Plottable):
    """Both sequences, with `ideal` and with `finite` pulses."""

    _view = "design.paper"

    tau: Fraction
    t90: Fraction
    curves: tuple[ErrorCurves, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "tau_ns": nanoseconds(self.tau),
            "t90_ns": nanoseconds(self.t90),
            "fields_hz": list(_PAIR.fields),
            "coupling_hz": COUPLING_HZ,
            "curves": [asdict(curves) for curves in self.curves],
        }


def paper_comparisons(tau: Value = DEFAULT_TAU, t90: Value = DEFAULT_T90) -> PaperComparisons:
    """Errors of an `nv` pair with h = (4, 0) MHz and J = 35 kHz. The paper states no timing."""
    gap, quarter = parse_time(tau, "tau"), parse_time(t90, "t90")
    if gap == 0:
        raise InputError("tau: ideal pulses need gaps between them. Give a time like 25ns.")
    lengths = {"ideal": Fraction(0)} | ({"finite": quarter} if quarter else {})
    curves = (
        _curves(load(name).timed(gap, length), pulses)
        for pulses, length in lengths.items()
        for name in ("droid-60", "droid-r2d2")
    )
    return PaperComparisons(gap, quarter, tuple(curves))


def _curves(timed: TimedSequence, pulses: str) -> ErrorCurves:
    least, most = lambda_range(timed)
    lambdas = [least + (most - least) * k / (_POINTS - 1) for k in range(_POINTS)]
    by_lambda = [_PAIR.errors(xxz(timed, lam)) for lam in lambdas]
    return ErrorCurves(
        sequence=timed.name,
        pulses=pulses,
        errors=_PAIR.errors(timed),
        disorder_hz=[scale * DISORDER_HZ for scale in _SCALES],
        xz_by_disorder=[_PAIR.errors(timed, disorder=scale)["XZ"] for scale in _SCALES],
        coupling_hz=[scale * COUPLING_HZ for scale in _SCALES],
        xz_by_coupling=[_PAIR.errors(timed, coupling=scale)["XZ"] for scale in _SCALES],
        lambdas=list(map(float, lambdas)),
        xz_by_lambda=[errors["XZ"] for errors in by_lambda],
        yi_by_lambda=[errors["YI"] for errors in by_lambda],
    )
