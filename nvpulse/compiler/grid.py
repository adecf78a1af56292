"""Putting a cycle on an instrument's clock, and saying what that changed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from nvpulse import theory
from nvpulse.display import Displayable
from nvpulse.errors import LimitError, Violation
from nvpulse.sequences import Gap, Pulse, Step, TimedSequence
from nvpulse.theory.budget import time_budget
from nvpulse.units import format_time, nanoseconds


@dataclass(frozen=True)
class Rounding:
    """A duration that is played differently from how it was asked for, in seconds."""

    what: str
    requested: Fraction
    played: Fraction

    def to_dict(self) -> dict[str, Any]:
        return {
            "what": self.what,
            "requested_ns": nanoseconds(self.requested),
            "played_ns": nanoseconds(self.played),
        }

    def __str__(self) -> str:
        return f"{self.what}: {format_time(self.requested, 8)} → {format_time(self.played, 8)}"


@dataclass(frozen=True)
class GridTiming(Displayable):
    """A cycle as `requested`, and as `timed` on a grid of `tick` seconds, if there is one."""

    _view = "instruments.timing"

    requested: TimedSequence
    timed: TimedSequence
    tick: Fraction | None = None
    roundings: tuple[Rounding, ...] = ()

    @property
    def lambdas(self) -> tuple[float, float] | None:
        """λ as requested and as achieved, where couplings are engineered."""
        if self.requested.target is None:
            return None
        return float(3 * self.requested.target[2] - 1), float(theory.achieved_lambda(self.timed))

    @property
    def nearest_exact_tau(self) -> Fraction | None:
        """The nearest τ at which no gap is rounded. None if τ is that, or gaps are engineered."""
        gaps = {step.length for step in self.timed.sequence.steps if isinstance(step, Gap)}
        if self.tick is None or self.requested.target is not None or not gaps:
            return None
        step = self.tick * math.lcm(*(gap.denominator for gap in gaps))
        nearest = max(_nearest(self.requested.tau, step), step)
        return None if nearest == self.requested.tau else nearest

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"rounding": [each.to_dict() for each in self.roundings]}
        if self.tick is not None:
            content["sample_rate_hz"] = float(1 / self.tick)
        if self.lambdas:
            content["lambda_requested"], content["lambda_achieved"] = self.lambdas
        return content


def nearest_ticks(duration: Fraction, tick: Fraction) -> int:
    """Halves round up, so that the result never depends on whether a count is even."""
    return math.floor(duration / tick + Fraction(1, 2))


def round_to_grid(
    timed: TimedSequence,
    tick: Fraction,
    *,
    pi_stretch: Fraction = Fraction(1),
    phase_stretch: Mapping[int, Fraction] | None = None,
) -> GridTiming:
    """Round each distinct duration once, so that equal gaps stay equal.

    A gap of two, three or four times the shortest follows that one, which keeps the balance of
    sequences like XY8 and WAHUHA. Pulses follow the rounded t90, so a π pulse stays two π/2 pulses
    (times `pi_stretch`), and they keep their angles, for which each gets at least one tick. A gap
    or a t90 that would vanish is refused. `phase_stretch` lengthens or shortens the π/2 and π
    pulses of some phases, given in degrees.
    """
    distinct, order = timed.distinct_steps
    gaps = _round_gaps([pair for pair in distinct if isinstance(pair[0], Gap)], tick)
    t90 = _nearest(timed.t90, tick)
    roundings = [Rounding("gap", duration, length) for (_, duration), length in gaps.items()]
    roundings += [Rounding("t90", timed.t90, t90)] if timed.sequence.pulses else []
    played = []
    for step, duration in distinct:
        if isinstance(step, Gap):
            played.append(gaps[step, duration])
            continue
        nominal = t90 * step.angle / 90 if duration == timed.t90 * step.angle / 90 else None
        if nominal is None:
            played.append(max(_nearest(duration, tick), tick if duration else duration))
        else:
            played.append(pulse_length(step, t90, tick, pi_stretch, phase_stretch))
        if played[-1] != nominal:
            roundings.append(Rounding(f"{float(step.angle):g}° pulse", duration, played[-1]))
    _refuse_vanishing(timed, roundings, tick)
    changed = tuple(each for each in dict.fromkeys(roundings) if each.requested != each.played)
    if not changed:
        return GridTiming(timed, timed, tick)
    tau = gaps.get((Gap(1), timed.tau), timed.tau) if timed.target is None else timed.tau
    rounded = replace(timed, tau=tau, t90=t90, durations=tuple(played[k] for k in order.tolist()))
    return GridTiming(timed, _retargeted(rounded), tick, changed)


def pulse_length(
    pulse: Pulse,
    t90: Fraction,
    tick: Fraction,
    pi_stretch: Fraction,
    phase_stretch: Mapping[int, Fraction] | None,
) -> Fraction:
    """What `round_to_grid` makes of a pulse at a `t90` of whole ticks."""
    stretch = pi_stretch if pulse.angle == 180 else Fraction(1)
    if phase_stretch and pulse.angle in (90, 180):
        stretch *= phase_stretch.get(pulse.phase % 360, 1)  # type: ignore[call-overload]
    length = t90 * pulse.angle / 90 * stretch
    return max(_nearest(length, tick), tick if length else length)


def _nearest(duration: Fraction, tick: Fraction) -> Fraction:
    return nearest_ticks(duration, tick) * tick


def _round_gaps(
    gaps: list[tuple[Step, Fraction]], tick: Fraction
) -> dict[tuple[Step, Fraction], Fraction]:
    # Engineered couplings give each axis a τ of its own, and so a shortest gap of its own.
    taus = [duration / step.length for step, duration in gaps if isinstance(step, Gap)]
    shortest: dict[Fraction, Fraction] = {}
    for tau, (_, duration) in zip(taus, gaps, strict=True):
        shortest[tau] = min(duration, shortest.get(tau, duration))
    rounded = {}
    for tau, (step, duration) in zip(taus, gaps, strict=True):
        parts = next((n for n in (2, 3, 4) if duration == n * shortest[tau]), 1)
        rounded[step, duration] = parts * _nearest(duration / parts, tick)
    return rounded


def _refuse_vanishing(timed: TimedSequence, roundings: list[Rounding], tick: Fraction) -> None:
    violations = [
        Violation(
            timed.name,
            "minimum length",
            f"a {each.what} of {format_time(each.requested)} is less than half a tick, "
            "so the instrument would not play it",
            f"Make it at least one tick, {format_time(tick)}",
        )
        for each in roundings
        if each.played == 0 and (each.requested or each.what != "gap")
    ]
    if violations:
        raise LimitError(violations)


def _retargeted(timed: TimedSequence) -> TimedSequence:
    """With the achieved couplings as the target.

    An XXZ target still demands that x equals y, unless shapes or long π pulses spend more time on
    one of them. Their gaps then differ, and no grid makes up for that exactly.
    """
    if timed.kept_disorder:
        timed = replace(timed, kept_disorder=theory.kept_disorder(timed))
    if timed.target is None:
        return timed
    x, y, z = map(Fraction, theory.axis_shares(timed))
    on_x, on_y, _ = time_budget(timed).in_pulses
    is_xxz = timed.target[0] == timed.target[1] and math.isclose(on_x, on_y, rel_tol=1e-9)
    return replace(timed, target=((1 - z) / 2, (1 - z) / 2, z) if is_xxz else (x, y, z))
