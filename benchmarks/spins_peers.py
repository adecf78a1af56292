"""The peers of the spin engines, each used at its best. Building Hamiltonians is not timed."""

import math
from functools import reduce
from itertools import combinations

import numpy as np
import qutip

from nvpulse.simulators.spins import cycle_drive


def gap_to_gap(drive):
    """A cycle as blocks that each begin with a gap, so that a peer multiplies equal ones once."""
    blocks = [()]
    for segment in drive:
        if segment.angle == 0 and blocks[-1]:
            blocks.append(())
        blocks[-1] += (segment,)
    return blocks


class Cluster:
    """Polarization at whole periods, from starts along x, y and z, averaged over `draws`."""

    def __init__(self, timed, sample, spins, draws, periods):
        self.blocks = gap_to_gap(cycle_drive(timed))
        self.segments = {segment for block in self.blocks for segment in block}
        self.cycles_per_period, self.periods = timed.period_cycles, periods
        drawn = sample.draw(range(draws), spins=spins)
        spin = np.array(
            [
                [
                    qutip.expand_operator(qutip.jmat(0.5, a), [2] * spins, i).full()
                    for i in range(spins)
                ]
                for a in "xyz"
            ]
        )
        static = np.tensordot(drawn.fields, spin[2], 1)
        for i, j in combinations(range(spins), 2):
            term = sum(g * s[i] @ s[j] for g, s in zip(sample.interaction, spin, strict=True))
            static += drawn.couplings[:, i, j, None, None] * term
        total = spin.sum(axis=1)
        self.reads = total * 2 / spins
        self.starts = np.array([np.linalg.eigh(s)[1][:, -1] for s in total])
        gains = 1 + drawn.rotation_errors[:, None, None]
        self.generators = {
            s: math.tau * s.duration * static
            + gains * s.angle * (math.cos(s.phase) * total[0] + math.sin(s.phase) * total[1])
            for s in self.segments
        }
        self.objects = [
            {s: qutip.Qobj(-1j * generator[draw]) for s, generator in self.generators.items()}
            for draw in range(draws)
        ]

    def period(self, propagators):
        def product(factors):
            return reduce(lambda first, second: second @ first, factors)

        blocks = {block: product(propagators[s] for s in block) for block in set(self.blocks)}
        return product([product(blocks[block] for block in self.blocks)] * self.cycles_per_period)

    def with_qutip(self):
        values = np.zeros((3, self.periods))
        reads = [qutip.Qobj(read) for read in self.reads]
        starts = [qutip.Qobj(start) for start in self.starts]
        for generators in self.objects:
            period = self.period({s: generator.expm() for s, generator in generators.items()})
            for axis in range(3):
                states = [starts[axis]]
                for _ in range(self.periods):
                    states.append(period @ states[-1])
                values[axis] += qutip.expect(reads[axis], states[1:])
        return values / len(self.objects)

    def with_eigh(self):
        propagators = {}
        for segment, generator in self.generators.items():
            real = np.abs(generator[0].imag).max() < 1e-14
            angles, vectors = np.linalg.eigh(generator.real if real else generator)
            propagators[segment] = (vectors * np.exp(-1j * angles)[:, None]) @ vectors.conj().mT
        period, states = self.period(propagators), self.starts.T
        values = np.empty((3, self.periods))
        for count in range(self.periods):
            states = period @ states
            for axis in range(3):
                state = states[:, :, axis]
                values[axis, count] = np.vdot(state, state @ self.reads[axis].T).real / len(state)
        return values


def quspin_steps(draw, interaction, drive):
    """For each segment, QuSpin's sparse generator: real wherever it can be."""
    from quspin.basis import spin_basis_1d
    from quspin.operators import hamiltonian

    spins = draw.fields.shape[1]
    basis = spin_basis_1d(spins, pauli=0)

    def operator(terms, dtype=np.float64):
        checks = {"check_herm": False, "check_symm": False, "check_pcon": False}
        return hamiltonian(terms, [], basis=basis, dtype=dtype, **checks).tocsr()

    # QuSpin's first site is the highest bit.
    fields, couplings = draw.fields[0, ::-1], draw.couplings[0, ::-1, ::-1]
    pairs = list(combinations(range(spins), 2))
    flips = [[interaction[0] / 2 * couplings[i, j], i, j] for i, j in pairs]
    ising = [[interaction[2] * couplings[i, j], i, j] for i, j in pairs]
    zeeman = [[field, i] for i, field in enumerate(fields)]
    static = operator([["+-", flips], ["-+", flips], ["zz", ising], ["z", zeeman]])
    each = [[1 + draw.rotation_errors[0], i] for i in range(spins)]
    sx, sy = operator([["x", each]]), operator([["y", each]], np.complex128)
    steps = {}
    for segment in set(drive):
        steps[segment] = math.tau * segment.duration * static
        for part, along in ((math.cos(segment.phase), sx), (math.sin(segment.phase), sy)):
            if abs(segment.angle * part) > 1e-12:
                steps[segment] = steps[segment] + segment.angle * part * along
    return steps


def quspin_evolver(steps, drive, start, dtype):
    """A function that evolves `start`, in single or double precision."""
    from quspin.tools.evolution import expm_multiply_parallel

    real = np.empty(0, dtype).real.dtype
    exponentials = {
        segment: expm_multiply_parallel(
            step.astype(dtype if np.iscomplexobj(step) else real), a=dtype(-1j), dtype=dtype
        )
        for segment, step in steps.items()
    }
    work = np.empty(2 * len(start), dtype)

    def evolve():
        state = start.astype(dtype)
        for segment in drive:
            exponentials[segment].dot(state, work_array=work, overwrite_v=True)
        return state

    return evolve
