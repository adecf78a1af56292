"""Average Hamiltonian theory to second order: rules, Magnus terms, targets and sensing."""

from nvpulse.theory.checking import RuleReport, RuleResult, check
from nvpulse.theory.disorder import keep_disorder, kept_disorder
from nvpulse.theory.estimates import Scales
from nvpulse.theory.explaining import Explanation, explain
from nvpulse.theory.magnus import effective_hamiltonian, magnus_terms
from nvpulse.theory.operators import cluster_hamiltonian, pauli_coefficients
from nvpulse.theory.phase_cycling import phase_cycle
from nvpulse.theory.response import ac_response, filter_function
from nvpulse.theory.rules import ZERO
from nvpulse.theory.sensing import Sensing, sense, tune
from nvpulse.theory.table import table_one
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
    "Explanation",
    "RuleReport",
    "RuleResult",
    "Scales",
    "Sensing",
    "ac_response",
    "achieved_lambda",
    "axis_shares",
    "check",
    "cluster_hamiltonian",
    "effective_hamiltonian",
    "explain",
    "filter_function",
    "keep_disorder",
    "kept_disorder",
    "lambda_range",
    "magnus_terms",
    "pauli_coefficients",
    "phase_cycle",
    "reachable_couplings",
    "sense",
    "table_one",
    "tune",
    "xxz",
    "xxz_shares",
    "xyz",
]
