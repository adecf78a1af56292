"""Thinning out many equally small repairs, by what pairs of spins lose under them."""

import numpy as np

from nvpulse.design.kernels.frame_codes import NEXT_ORIENTATION, ORIENTATION_OF, PULSE_PHASE
from nvpulse.design.kernels.pair_model import (
    ALL_STARTS,
    LANES,
    Kinds,
    in_lanes,
    pair_losses,
    workspace,
)
from nvpulse.design.kernels.quick_model import Model
from nvpulse.design.repairing.cycle import Routing
from nvpulse.design.searching.annealing.metropolis import LOSS

DRAWS = 512
_NEXT, _PHASE = NEXT_ORIENTATION.tolist(), PULSE_PHASE.tolist()
_NO_PULSE = 4


class QuickScore:
    """The quick model for routings with the gap lengths of `original`."""

    def __init__(self, original: Routing, model: Model, horizon: float) -> None:
        self.model, self.horizon, self.work = model, horizon, workspace()
        self.lengths = {n: place for place, n in enumerate(sorted({0, *original.lengths}))}
        self.taus = np.array(list(self.lengths), dtype=float) * float(original.unit)
        gaps, pulses = model.propagators(self.taus)
        pulses = np.concatenate([pulses, gaps[:, :1]], axis=1)
        self.table = in_lanes((pulses[:, None] @ gaps[:, :, None]).reshape(len(gaps), -1, 4, 4))

    def steps(self, routing: Routing) -> tuple[Kinds, float]:
        """A period as kinds of step (a gap, then a pulse, either perhaps absent), and its time."""
        first = orientation = int(ORIENTATION_OF[routing.gaps[0]])
        kinds = []
        for length, (frame, route, after) in zip(routing.lengths, routing.joints(), strict=True):
            kind = 5 * self.lengths[length]
            for code in (*route, after):
                kinds.append(kind + (_NO_PULSE if code == frame else _PHASE[orientation][code]))
                orientation, frame, kind = _NEXT[orientation][code], code, 0
        cycle = np.array(kinds, dtype=np.int32)
        gaps = self.taus[cycle // 5].sum()
        time = gaps * self.model.tau + (cycle % 5 != _NO_PULSE).sum() * self.model.t90
        # Four cycles are a whole number of periods whatever the twist.
        cycles = 1 if orientation == first and len(cycle) > 1 else 4
        return np.tile(cycle, cycles), cycles * time

    def loss(self, steps: tuple[Kinds, float], groups: int) -> float:
        losses = np.empty((groups, LANES), dtype=np.float32)
        periods = min(self.horizon / steps[1], 8192)
        for table, row in zip(self.table, losses, strict=False):
            pair_losses(table, ALL_STARTS, steps[0], periods, self.work, row)
        return max(float(losses.mean()), 1e-4)


def most_promising(routings: list[Routing], scores: list[QuickScore], keep: int) -> list[Routing]:
    """The `keep` routings that lose least on all the samples, judged on ever more draws."""
    entries = [(routing, [score.steps(routing) for score in scores]) for routing in routings]
    for groups, most in ((2, 16 * keep), (8, 4 * keep), (DRAWS // LANES, keep)):
        losses = np.array(
            [
                [t.loss(s, groups) for t, s in zip(scores, steps, strict=True)]
                for _, steps in entries
            ]
        )
        entries = [entries[at] for at in np.argsort(losses.prod(axis=1), kind="stable")[:most]]
        # Look next at about the T80 of the best.
        for score, least in zip(scores, losses.min(axis=0), strict=True):
            score.horizon *= float(np.clip(LOSS / least, 0.25, 4))
    return [routing for routing, _ in entries]
