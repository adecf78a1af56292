"""What a sequence achieves on a sample, by full simulation."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from nvpulse.errors import InputError
from nvpulse.sequences import DEFAULT_T90, DEFAULT_TAU, Sequence, TimedSequence
from nvpulse.simulators.executor import Scheduler
from nvpulse.simulators.spins import Coherence, Sample, t80
from nvpulse.theory import RuleReport, check, sense
from nvpulse.units import Value, nanoseconds, parse_time

_AMPLE_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Merit:
    """A sequence's rules and T80, and the `field` per unit of AC signal at its `resonance_hz`."""

    report: RuleReport
    coherence: Coherence
    field: float
    resonance_hz: float | None

    @property
    def timed(self) -> TimedSequence:
        return self.report.timed

    @property
    def sequence(self) -> Sequence:
        return self.timed.sequence

    @property
    def sensitivity(self) -> float:
        """Field × √T80, in √s. The weakest detectable signal goes as its inverse."""
        return self.field * math.sqrt(self.coherence.time)

    @property
    def sensitivity_error(self) -> float:
        return self.sensitivity * self.coherence.error / (2 * self.coherence.time)

    def to_dict(self) -> dict[str, Any]:
        error, rules = self.sensitivity_error, self.report.to_dict()["rules"]
        return {
            "name": self.timed.name,
            **self.coherence.to_dict(),
            "field": self.field,
            "resonance_hz": self.resonance_hz,
            "sensitivity_sqrt_s": self.sensitivity,
            "sensitivity_error_sqrt_s": error if math.isfinite(error) else None,
            "tau_ns": nanoseconds(self.timed.tau),
            "t90_ns": nanoseconds(self.timed.t90),
            "period_ns": nanoseconds(self.timed.period),
            "rules": {
                name: {key: rule[key] for key in ("ideal", "finite", "best_start")}
                for name, rule in rules.items()
            },
        }


def measure(
    timed: TimedSequence,
    sample: Sample,
    *,
    seed: int,
    spins: int | None = None,
    draws: int | None = None,
    scheduler: Scheduler = None,
) -> Merit:
    """Simulate `timed`. Draws that are cheap are taken in plenty, unless `draws` is given."""
    draws = ample_draws(sample, spins) if draws is None else draws
    coherence = t80(timed, sample, seed=seed, spins=spins, draws=draws, scheduler=scheduler)
    report = check(timed, interaction=sample.interaction if sample.is_axial else "nv")
    try:
        line = sense(timed)
    except InputError:
        return Merit(report, coherence, 0.0, None)  # The frame never changes.
    return Merit(report, coherence, line.strength, line.resonance_hz)


def ample_draws(sample: Sample, spins: int | None = None) -> int | None:
    """Enough for an error of a few per cent where that takes a moment, else the sample's own."""
    is_quick = (spins or sample.default_spins) <= 4 and not sample.is_noisy
    return _AMPLE_DRAWS if is_quick and sample.is_random and sample.draws is None else None


def with_true_claims(sequence: Sequence) -> Sequence:
    """The sequence, claiming exactly the rules that it meets with ideal pulses."""
    rules = check(sequence).rules
    return replace(sequence, claims=tuple(name for name, rule in rules.items() if rule.holds))


def suggested_times(
    tau: Value | None, t90: Value | None, *sources: Sample | Sequence
) -> tuple[Fraction, Fraction]:
    """The times given, else those of the first source that has them, else the defaults."""

    def choose(name: str, given: Value | None, default: Fraction) -> Fraction:
        options = (given, *(getattr(source, name) for source in sources), default)
        return parse_time(next(option for option in options if option is not None), name)

    return choose("tau", tau, DEFAULT_TAU), choose("t90", t90, DEFAULT_T90)
