"""The eleven rules: which integrals each one takes, and what breaking it does to the spins."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from nvpulse.theory.integrals import FIELD, HEISENBERG, ISING, LABELS, MIXED, Integrals
from nvpulse.theory.moments import Array

ZERO = 1e-9
"""A residual below this counts as zero."""

_CYCLIC = ((0, 1), (1, 2), (2, 0))


@dataclass(frozen=True)
class Rule:
    """`terms` lists, for each component, the coefficients that it integrates."""

    name: str
    order: int
    terms: tuple[tuple[int, ...], ...]
    effect: str

    @property
    def labels(self) -> tuple[str, ...]:
        """The axes of each component, like `x`, `xy` or `x with yy`."""
        named = ([LABELS[c] for c in term if c != HEISENBERG] for term in self.terms)
        return tuple(" with ".join(words) for words in named)

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        return tuple((term[0], term[-1]) for term in self.terms)

    def components(self, integrals: Integrals, wanted: Array) -> Array:
        """The signed residuals. `wanted` holds the intended mean of each coefficient."""
        if self.name == "chirality":
            return integrals.turning.sum(axis=0)
        if self.order == 2:
            return 6 * integrals.running_field_terms[2][-1]
        a, b = np.transpose(self.pairs)
        return integrals.wedge[a, b] if self.order else integrals.means[a] - wanted[a]

    def best_start(self, integrals: Integrals) -> float:
        """The least residual of a rule above order 0, over the choice of the first frame."""
        slices: Iterator[Array] = (
            integrals.wedge_by_start(self.pairs) if self.order == 1 else integrals.triple_by_start()
        )
        return min(float(np.abs(values).max(axis=1).min()) for values in slices)


def _each(coefficients: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    return tuple((c,) for c in coefficients)


_RULES = (
    Rule(
        "disorder",
        0,
        _each(FIELD),
        "Each spin keeps part of its own detuning, so the ensemble dephases about this axis.",
    ),
    Rule(
        "ising",
        0,
        _each(ISING),
        "The axes do not get their share of the time, so the couplings miss their target and "
        "neighbours dephase each other.",
    ),
    Rule(
        "parity",
        0,
        _each(MIXED),
        "Couplings that mix two axes are left over, and neighbours dephase each other.",
    ),
    Rule(
        "chirality",
        0,
        _each(FIELD),
        "An error in the pulse amplitude adds up from cycle to cycle, and turns the spins about "
        "this axis.",
    ),
    Rule(
        "disorder-disorder",
        1,
        _CYCLIC,
        "Each spin precesses about the third axis, at a rate that grows as its detuning squared.",
    ),
    Rule(
        "disorder-ising",
        1,
        tuple((f, i) for f, i in product(FIELD, ISING) if i - f != 3),
        "Detuned neighbours gain a coupling that mixes two axes, in proportion to detuning × J.",
    ),
    Rule(
        "ising-ising",
        1,
        tuple((ISING[a], ISING[b]) for a, b in _CYCLIC),
        "Three-spin couplings appear, in proportion to J², and depolarise dense clusters.",
    ),
    Rule(
        "disorder-heisenberg",
        1,
        tuple(product(FIELD, [HEISENBERG])),
        "The frames have a net dipole. Unequally detuned neighbours twist about this axis as they "
        "exchange, so polarization across it decays.",
    ),
    Rule(
        "ising-heisenberg",
        1,
        tuple(product(ISING, [HEISENBERG])),
        "This axis is visited too early or too late on average, which leaves three-spin couplings "
        "in proportion to J².",
    ),
    Rule(
        "cross-terms",
        1,
        tuple((q, b) for q, b in product(MIXED, range(10)) if b not in MIXED or b > q),
        "The axis-mixing couplings inside pulses combine with the other terms into two- and "
        "three-spin errors.",
    ),
    Rule(
        "disorder-2",
        2,
        _each(FIELD),
        "Each spin precesses about this axis, at a rate that grows as its detuning cubed.",
    ),
)
RULES = {rule.name: rule for rule in _RULES}
