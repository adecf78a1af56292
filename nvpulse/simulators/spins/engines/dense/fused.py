"""A batch of small clusters laid out for the fused kernel."""

from functools import lru_cache

import numpy as np

from nvpulse.simulators.spins.draws import Draws
from nvpulse.simulators.spins.engines import basis
from nvpulse.simulators.spins.engines.dense.fused_kernel import SCRATCH, run_program
from nvpulse.simulators.spins.engines.job import Problem, Tick
from nvpulse.simulators.spins.engines.schedule.matrix_program import MatrixProgram
from nvpulse.simulators.spins.engines.simd import aligned
from nvpulse.types import Reals

_UNROLLED_SPINS = 4


def run_plan(setup: Problem, plan: MatrixProgram, indices: range, tick: Tick) -> Reals:
    draws, spins = setup.draw(indices), max(setup.spins, 2)
    if setup.spins == 1:
        # An unread second spin fills the vector registers.
        fields = np.pad(draws.fields, ((0, 0), (0, 1)))
        draws = Draws(fields, np.zeros((len(draws), 2, 2)), draws.rotation_errors)
    d, sz = 2**spins, basis.magnetisation(spins)
    terms, norms = _terms(spins, setup.sample.interaction)
    factors = np.hstack([draws.fields, draws.couplings[:, np.tri(spins, k=-1, dtype=bool)]])
    turns = plan.phases[:, None] * sz
    values = np.empty((len(draws), len(plan.reads)))
    unrolled = (0,) * spins if spins <= _UNROLLED_SPINS else ()
    run_program(
        (plan.operations, plan.leaves, plan.reads),
        np.array([basis.polarized(spins, start) for start in plan.starts]),
        np.stack([np.cos(turns), -np.sin(turns)], axis=1),
        ((factors @ terms).reshape(-1, d, d), np.abs(factors) @ norms, 1 + draws.rotation_errors),
        (basis.total_sx(spins), sz, setup.read_spins, unrolled),
        aligned((SCRATCH + plan.matrix_slots) * 2 * d * d),
        np.empty((plan.state_slots, d), dtype=complex),
        values,
    )
    tick(len(indices))
    return values


@lru_cache(maxsize=8)
def _terms(spins: int, interaction: tuple[float, float, float]) -> tuple[Reals, Reals]:
    """What each field and each coupling multiplies in the Hamiltonian, and the norm of that."""
    ones = np.eye(spins * (spins + 1) // 2)
    couplings = np.zeros((len(ones), spins, spins))
    couplings[:, np.tri(spins, k=-1, dtype=bool)] = ones[:, spins:]
    terms = basis.static_hamiltonians(Draws(ones[:, :spins], couplings, ones[0]), interaction)
    return terms.reshape(len(ones), -1), np.abs(terms).sum(axis=2).max(axis=1)
