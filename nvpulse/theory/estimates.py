"""Residuals as typical error rates on a given sample."""

import math
from dataclasses import dataclass

from nvpulse.errors import InputError
from nvpulse.theory.checking import RuleReport
from nvpulse.theory.interactions import Interaction, secular_couplings


@dataclass(frozen=True)
class Scales:
    """The typical size of a sample's detunings and couplings in Hz, and of its rotation error."""

    disorder_hz: float
    coupling_hz: float
    rotation_error: float = 0.0
    interaction: Interaction = "nv"
    name: str = "the sample"

    def __post_init__(self) -> None:
        for size in (self.disorder_hz, self.coupling_hz, self.rotation_error):
            if not 0 <= size < 1e15:
                raise InputError(f"A typical size must be finite and not negative, unlike {size}.")


@dataclass(frozen=True)
class TypicalError:
    """The size of one rule's term in the effective Hamiltonian, in Hz, for two of its readings."""

    rule: str
    best_start_hz: float
    finite_hz: float


def typical_errors(report: RuleReport, scales: Scales) -> tuple[TypicalError, ...]:
    """Each residual times the sizes of the terms in its commutator, largest first.

    They are ranked by `best_start`, since what a change of start removes does not build up over
    periods. These are orders of magnitude; `diagnose` gives a cluster's exact errors.
    """
    timed = report.timed
    period, field = float(timed.period), scales.disorder_hz
    heisenberg, ising = (
        abs(float(g)) * scales.coupling_hz for g in secular_couplings(scales.interaction)
    )
    turns = float(sum(pulse.angle for pulse in timed.sequence.pulses) / 360 / timed.cycle_time)
    first = math.pi * period
    rates = {
        "disorder": field,
        "ising": ising,
        "parity": ising,
        "chirality": scales.rotation_error * turns,
        "disorder-disorder": first * field**2,
        "disorder-ising": first * field * ising,
        "ising-ising": first * ising**2,
        # Only the difference of two detunings fails to commute with S·S.
        "disorder-heisenberg": first * math.sqrt(2) * field * heisenberg,
        "ising-heisenberg": first * ising * heisenberg,
        "cross-terms": first * ising * max(field, ising, heisenberg),
        "disorder-2": (2 * first) ** 2 * field**3 / 6,
    }
    errors = (
        TypicalError(name, rates[name] * rule.best_start, rates[name] * rule.finite)
        for name, rule in report.rules.items()
    )
    return tuple(sorted(errors, key=lambda error: (-error.best_start_hz, -error.finite_hz)))
