"""The measurements: for each, what to play and how to fit it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from nvpulse.experiments.acquisition.plan import Plan
from nvpulse.experiments.data.table import Data
from nvpulse.experiments.protocols import sweep
from nvpulse.experiments.protocols.fitting import Fit, FitFailure

Analysis = Callable[[Data, Mapping[str, Any]], Fit]


@dataclass(frozen=True)
class Protocol:
    """`plan` takes a bench and the protocol's own arguments."""

    plan: Callable[..., Plan]
    fit: Analysis | None = None


def _saying_why(analysis: Analysis) -> Analysis:
    def fit(data: Data, facts: Mapping[str, Any]) -> Fit:
        try:
            return analysis(data, facts)
        except FitFailure as failure:
            return Fit(problem=str(failure))

    return fit


PROTOCOLS = {
    "sweep": Protocol(sweep.plan),
}
