"""The Lindblad engine: T1 and dephasing on a density matrix, with loops as powers.

QuTiP builds the Liouvillians. A Hermitian ρ is held as the real vector Re ρ + Im ρ, which makes
every propagator real and four times cheaper to multiply.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import qutip
from scipy.linalg import expm

from nvpulse.simulators.spins.drive import Run
from nvpulse.simulators.spins.engines import basis
from nvpulse.simulators.spins.engines.dense import matrices
from nvpulse.simulators.spins.engines.job import Job, Problem
from nvpulse.simulators.spins.engines.schedule.matrix_program import APPLY, LEAF, PRODUCT, make_plan
from nvpulse.simulators.spins.engines.schedule.tree import Tree
from nvpulse.types import Complexes, Reals

_AXES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
_JUMPS = ((qutip.sigmap(), qutip.sigmam()), (qutip.sigmaz(),))
"""Flips up and down at equal rates, so that T1 leads to no polarization; and dephasing."""


def prepare(setup: Problem, runs: Sequence[Run]) -> Job:
    size = 4**setup.spins
    plan = make_plan(Tree(setup, runs), size, axial=setup.sample.is_axial)
    products = 10 * plan.count(LEAF) + plan.count(PRODUCT)
    return Job(
        partial(matrices.run_plan, Superoperators, setup, plan),
        seconds_per_draw=2e-4
        + products * (1e-6 + 5e-11 * size**3)
        + plan.count(APPLY) * 2e-10 * size**2,
        bytes_per_draw=8 * size * (size * (plan.matrix_slots + 4) + plan.state_slots),
        seconds_per_task=3e-3 + 1e-5 * len(plan.operations),
        bytes_per_task=100 * size**2,
    )


class Superoperators:
    def __init__(self, setup: Problem, indices: range) -> None:
        draws = setup.draw(indices)
        self._spins, d = setup.spins, 2**setup.spins
        self._read_spins = setup.read_spins
        self._transposed = np.arange(d * d).reshape(d, d).T.ravel()
        sz = basis.magnetisation(setup.spins)
        self._orders = (sz[:, None] - sz).ravel(order="F")[:, None]
        self._gains = 1 + draws.rotation_errors[:, None, None]
        self._spin = [self._generator(basis.total_spin(setup.spins, axis)) for axis in _AXES]
        static = basis.static_hamiltonians(draws, setup.sample.interaction)
        self._static = np.array([self._generator(math.tau * one) for one in static])
        for rates, jumps in zip(setup.rates(indices), _JUMPS, strict=True):
            for spin in np.flatnonzero(rates.any(axis=0)).tolist():
                placed = (
                    qutip.expand_operator(jump, [2] * setup.spins, setup.spins - 1 - spin)
                    for jump in jumps
                )
                dissipator = sum(map(qutip.lindblad_dissipator, placed))
                self._static += rates[:, spin, None, None] / 2 * self._real(dissipator)

    def _generator(self, hamiltonian: Reals | Complexes) -> Reals:
        return self._real(qutip.liouvillian(qutip.Qobj(hamiltonian).to("csr")))

    def _real(self, superoperator: qutip.Qobj) -> Reals:
        matrix = superoperator.full()
        return matrix.real + matrix.imag[:, self._transposed]

    def _vector(self, hermitian: Complexes) -> Reals:
        return (hermitian.real + hermitian.imag).ravel(order="F")

    def leaf(self, duration: float, angle: float, phase: float, detuning: float) -> Reals:
        x, y, z = self._spin
        drive = angle * (math.cos(phase) * x + math.sin(phase) * y)
        return expm(duration * (self._static + math.tau * detuning * z) + self._gains * drive)

    def turn(self, columns: Reals, phase: float) -> Reals:
        angles = phase * self._orders
        return np.cos(angles) * columns - np.sin(angles) * columns[:, self._transposed]

    def start(self, direction: Sequence[float]) -> Reals:
        state = basis.polarized(self._spins, direction)
        vector = self._vector(np.outer(state, state.conj()))
        return np.tile(vector[:, None], (len(self._gains), 1, 1))

    def read(self, states: Reals, direction: Sequence[float]) -> Reals:
        spin = self._vector(basis.leading_spin(self._spins, self._read_spins, direction))
        trace = states[:, :: 2**self._spins + 1, 0].sum(axis=1)
        return states[:, :, 0] @ spin * 2 / (self._read_spins * trace)
