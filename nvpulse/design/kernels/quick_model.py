"""The quick model of a sample that guides a search: pairs of spins, and a three-spin estimate.

Each pair stands for one spin of a draw and its strongest partner, with all the couplings of that
spin added in quadrature. The model has no relaxation, no bath and only square pulses; the final
ranking, which is a full simulation, has all three.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from nvpulse.design.kernels.pair_model import (
    LANES,
    Lanes,
    Propagators,
    gap_and_pulses,
    in_lanes,
    slots,
)
from nvpulse.design.kernels.scores import Strengths
from nvpulse.simulators.spins import Sample
from nvpulse.types import Reals

DRAWS = 4096
_MOST_PARTNERS = 8
# Fitted on dense-nv, to the loss of four spins that pairs leave unexplained.
_THREE_SPIN_SHARE = 0.08


class Tables(NamedTuple):
    """A gap and the pulses after it: for groups of pairs, and for one group of lone spins.

    `triples` holds quantiles of the product of a spin's two strongest couplings, in (rad/s)².
    """

    pairs: Lanes
    singles: Lanes
    triples: Reals
    strengths: Strengths

    def part(self, first: int, groups: int) -> "Tables":
        return self._replace(pairs=self.pairs[first : first + groups])


def private_seed(seed: int, purpose: int) -> int:
    """A seed far from any that a user types, so that no later simulation meets these draws."""
    return int(np.random.SeedSequence([seed, purpose]).generate_state(1, np.uint64)[0] >> 2)


@dataclass(frozen=True)
class Model:
    sample: Sample
    tau: float
    t90: float
    seed: int
    draws: int = DRAWS

    @cached_property
    def _pairs(self) -> tuple[Reals, Reals, Reals, Reals]:
        """Fields, couplings and rotation errors of the pairs, and the products of couplings."""
        sample, seed, rows = self.sample, private_seed(self.seed, 0), np.arange(self.draws)
        if sample.is_ensemble:
            spins = min(sample.default_spins, _MOST_PARTNERS)
            drawn = sample.draw(range(self.draws), spins=spins, seed=seed)
            couplings = drawn.couplings[:, 0]
            partner = np.abs(couplings).argmax(axis=1)
            fields = np.column_stack([drawn.fields[:, 0], drawn.fields[rows, partner]])
        else:
            # A cluster's couplings are fixed, so two spins' worth of the rest is enough to draw.
            pair = sample.replace(fields=[0, 0], couplings=[], spins=None)
            drawn = pair.draw(range(self.draws), seed=seed)
            chosen = rows % len(sample.fields)
            couplings = sample.coupling_matrix()[chosen]
            partner = np.abs(couplings).argmax(axis=1)
            fields = drawn.fields + np.array(sample.fields)[np.column_stack([chosen, partner])]
        total = np.copysign(np.linalg.norm(couplings, axis=1), couplings[rows, partner])
        sizes = np.sort(np.pad(np.abs(couplings), ((0, 0), (1, 0))), axis=1)
        # Dealt out like cards, so that every group spans the weak and the strong couplings.
        order = np.argsort(np.abs(total), kind="stable").reshape(LANES, -1).T.ravel()
        return fields[order], total[order], drawn.rotation_errors[order], sizes[:, -2:].prod(axis=1)

    def propagators(self, gaps: Reals) -> tuple[Propagators, Propagators]:
        """For each pair: gaps of these lengths in τ, and the four π/2 pulses."""
        fields, couplings, errors, _ = self._pairs
        form = np.array(self.sample.interaction, dtype=float)
        return gap_and_pulses(fields, couplings, errors, form, gaps * self.tau, self.t90)

    @cached_property
    def strengths(self) -> Strengths:
        sample = self.sample
        return Strengths(
            2 * np.pi * sample.typical_disorder,
            2 * np.pi * sample.typical_coupling,
            float(np.hypot(sample.rotation_error, sample.rotation_error_spread)),
            self.tau,
            self.t90,
        )

    @cached_property
    def likeness(self) -> Sample | None:
        """The sample without noise and with up to four spins; None for a larger fixed cluster."""
        if len(self.sample.fields) > 4:
            return None
        noise = dict.fromkeys(("t1", "dephasing_time", "bath", "signal"))
        return self.sample.replace(spins=min(self.sample.default_spins, 4), draws=None, **noise)

    def tables(self) -> Tables:
        return _tables(self)


@lru_cache(maxsize=2)
def _tables(model: Model) -> Tables:
    """Kept between tasks, so that a Dask worker builds them once."""
    fields, couplings, errors, products = model._pairs
    gap, form = np.array([model.tau]), np.zeros(3)
    lone = gap_and_pulses(fields[:LANES, :1], couplings, errors[:LANES], form, gap, model.t90)
    quantiles = np.quantile(products, (np.arange(LANES) + 0.5) / LANES)
    return Tables(
        in_lanes(slots(*model.propagators(np.ones(1)))),
        in_lanes(slots(*lone)[..., 0])[0],
        _THREE_SPIN_SHARE * (2 * np.pi) ** 2 * quantiles,
        model.strengths,
    )
