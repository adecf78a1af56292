"""The exact engine: dense propagators, with repeated blocks multiplied once and loops as powers."""

from collections.abc import Sequence
from functools import partial

from nvpulse.simulators.spins.drive import Run
from nvpulse.simulators.spins.engines.dense import fused, matrices
from nvpulse.simulators.spins.engines.job import Job, Problem
from nvpulse.simulators.spins.engines.schedule.matrix_program import (
    APPLY,
    LEAF,
    PRODUCT,
    READ,
    make_plan,
)
from nvpulse.simulators.spins.engines.schedule.tree import Tree

_MOST_SMALL_SPINS = 6


def prepare(setup: Problem, runs: Sequence[Run]) -> Job:
    if setup.sample.is_noisy:
        from nvpulse.simulators.spins.engines.dense import trajectories

        return trajectories.prepare(setup, runs)
    d = 2**setup.spins
    plan = make_plan(Tree(setup, runs), d, axial=setup.sample.is_axial)
    products = 5 * plan.count(LEAF) + plan.count(PRODUCT)
    vectors = plan.count(APPLY) + plan.count(READ)
    seconds = products * (5e-8 + 2e-10 * d**3) + vectors * (3e-8 + 3e-10 * d**2)
    held = 16 * d * (d * (plan.matrix_slots + 6) + plan.state_slots)
    if setup.spins <= _MOST_SMALL_SPINS and setup.sample.is_axial:
        return Job(partial(fused.run_plan, setup, plan), seconds, 24 * d * d, bytes_per_task=held)
    values = partial(matrices.run_plan, matrices.Unitaries, setup, plan)
    return Job(values, seconds, held, seconds_per_task=1e-5 * len(plan.operations))
