"""Average Hamiltonian theory to second order: rules, Magnus terms, targets and sensing."""

from nvpulse.theory.checking import RuleReport, RuleResult, check
from nvpulse.theory.rules import ZERO
from nvpulse.theory.targets import (
    achieved_lambda,
    axis_shares,
    lambda_range,
    reachable_couplings,
    xxz,
    xxz_shares,
    xyz,
)

__all__ = [
    "ZERO",
    "RuleReport",
    "RuleResult",
    "achieved_lambda",
    "axis_shares",
    "check",
    "lambda_range",
    "reachable_couplings",
    "xxz",
    "xxz_shares",
    "xyz",
]
