"""The quick model of a sample that guides a search: pairs of spins, and a three-spin estimate.

Each pair stands for one spin of a draw and its strongest partner, with all the couplings of that
spin added in quadrature. Every pair sits on a bench of its own, so a mean over pairs is also one
over benches, at no further cost. The model has no relaxation, no bath and only square pulses; the
final ranking, which is a full simulation, has all three.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from nvpulse.design.kernels.pair_model import (
    LANES,
    Axes,
    Lanes,
    Propagators,
    gap_and_pulses,
    in_lanes,
    slots,
)
from nvpulse.design.kernels.scores import Strengths
from nvpulse.simulators.spins import Sample
from nvpulse.simulators.spins.engines.choice import PROBE_SPINS
from nvpulse.simulators.spins.pulse_errors import PERFECT, ErrorSpread
from nvpulse.types import Reals

DRAWS = 4096
_MOST_PARTNERS = 8
# Fitted on dense-nv, to the loss of four spins that pairs leave unexplained.
_THREE_SPIN_SHARE_IN_A_CUBE, _THREE_SPIN_SHARE_OF_A_PROBE = 0.08, 0.03


class Tables(NamedTuple):
    """A gap and the pulses after it: for groups of pairs, and for one group of lone spins.

    `starts` says, for each group, how much each start counts. `triples` holds quantiles of the
    product of a spin's two strongest couplings, in (rad/s)².
    """

    pairs: Lanes
    starts: Lanes
    singles: Lanes
    triples: Reals
    strengths: Strengths

    def part(self, first: int, groups: int) -> "Tables":
        chosen = slice(first, first + groups)
        return self._replace(pairs=self.pairs[chosen], starts=self.starts[chosen])


def private_seed(seed: int, purpose: int) -> int:
    """A seed far from any that a user types, so that no later simulation meets these draws."""
    return int(np.random.SeedSequence([seed, purpose]).generate_state(1, np.uint64)[0] >> 2)


@dataclass(frozen=True)
class Model:
    """Benches differ by `errors`. The gaps are set for each of `lambdas` in some of the pairs."""

    sample: Sample
    tau: float
    t90: float
    seed: int
    draws: int = DRAWS
    errors: ErrorSpread = PERFECT
    lambdas: tuple[float, ...] = (0.0,)

    @cached_property
    def _pairs(self) -> tuple[Reals, Reals, Axes, Reals]:
        """Fields, couplings and pulses of the pairs, and the products of couplings."""
        sample, seed, rows = self.sample, private_seed(self.seed, 0), np.arange(self.draws)
        if sample.is_ensemble:
            spins = None if sample.is_infinite() else min(sample.default_spins, _MOST_PARTNERS)
            size = PROBE_SPINS if sample.is_infinite() else None
            drawn = sample.draw(range(self.draws), spins=spins, size=size, seed=seed)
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
        axes = (1 + drawn.rotation_errors[order, None]) * self.errors.axes(self.draws, seed)
        return fields[order], total[order], axes, sizes[:, -2:].prod(axis=1)

    def propagators(self, gaps: Reals) -> tuple[Propagators, Propagators]:
        """For each pair: gaps of these lengths in τ, and the four π/2 pulses."""
        fields, couplings, axes, _ = self._pairs
        form = np.array(self.sample.interaction, dtype=float)
        return gap_and_pulses(fields, couplings, axes, form, gaps * self.tau, self.t90)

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
        spins = None if self.sample.is_infinite() else min(self.sample.default_spins, 4)
        return self.sample.without_noise().replace(spins=spins, draws=None)

    @cached_property
    def plain(self) -> "Model":
        """On a perfect bench, and at λ = 0."""
        return Model(self.sample, self.tau, self.t90, self.seed, self.draws)

    def tables(self) -> Tables:
        return _tables(self)


@lru_cache(maxsize=2)
def _tables(model: Model) -> Tables:
    """Kept between tasks, so that a Dask worker builds them once."""
    fields, couplings, axes, products = model._pairs
    lambdas = _dealt_lambdas(model)
    gaps = _xxz_gaps(model, lambdas) if lambdas.any() else np.ones((model.draws, 1))
    lone = gap_and_pulses(
        fields[:LANES, :1],
        couplings,
        axes[:LANES],
        np.zeros(3),
        gaps[:LANES] * model.tau,
        model.t90,
    )
    # Away from λ = 0 the target itself depolarises x and y, and only z should last.
    starts = np.where(lambdas[:, None] == 0, 1, [0, 0, 3]).reshape(-1, LANES, 3)
    is_probe = model.sample.is_infinite()
    share = _THREE_SPIN_SHARE_OF_A_PROBE if is_probe else _THREE_SPIN_SHARE_IN_A_CUBE
    quantiles = np.quantile(products, (np.arange(LANES) + 0.5) / LANES)
    return Tables(
        in_lanes(slots(*model.propagators(gaps))),
        np.ascontiguousarray(starts.transpose(0, 2, 1), dtype=np.float32),
        in_lanes(slots(*lone)[..., 0])[0],
        share * (2 * np.pi) ** 2 * quantiles,
        model.strengths,
    )


def _dealt_lambdas(model: Model) -> Reals:
    """A λ for each pair. Zero comes three times as often, since three starts count there."""
    hand = np.repeat(model.lambdas, [1 if value else 3 for value in model.lambdas])
    group, lane = np.divmod(np.arange(model.draws), LANES)
    return hand[(group + lane) % len(hand)]


def _xxz_gaps(model: Model, lambdas: Reals) -> Reals:
    """The gaps across z and along it, in τ, for a walk with three π/2 pulses to two gaps."""
    pulses = 1.5 * model.t90 / model.tau
    shares = np.column_stack([1 - lambdas / 2, 1 + lambdas])
    return np.maximum(shares * (1 + pulses) - pulses, 0)
