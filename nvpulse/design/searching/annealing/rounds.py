"""One task of an annealing round: start afresh, or improve a member of the population.

A task depends only on its arguments, so the result is the same on any number of threads or workers.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from nvpulse.design.kernels.frame_codes import Codes, gap_lengths
from nvpulse.design.kernels.pair_model import workspace
from nvpulse.design.kernels.quick_model import Model, Tables
from nvpulse.design.kernels.rng import stream
from nvpulse.design.kernels.screening import count_held, make_screen
from nvpulse.design.searching.annealing.metropolis import Aim, anneal_magnus, anneal_model
from nvpulse.design.searching.annealing.starts import (
    Level,
    Motif,
    pick_start,
    plan_of,
    random_levels,
)
from nvpulse.design.searching.goals import Goal
from nvpulse.design.searching.population import Member, harmonic_of, judged, scored

# These efforts and temperatures were tuned on the two standard samples.
_PICKING_EFFORT = 20_000
_EPOCH_EFFORT = 40_000
_MAGNUS_HEATS = np.geomspace(0.3, 0.05, 1500)
_SHARE_OF_FRESH_STARTS = 0.6
_COPIES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)


@dataclass(frozen=True)
class Round:
    goal: Goal
    model: Model
    most_gaps: int
    number: int
    members: tuple[Member, ...]


def run_task(this: Round, index: int) -> Member | None:
    """A new member, unless the task found no whole period that meets the required rules."""
    task, goal = _Task(this, index), this.goal
    if not this.members or task.chance.random() < _SHARE_OF_FRESH_STARTS:
        member = task.start_afresh()
    else:
        parent = this.members[int(len(this.members) * task.chance.random() ** 2.5)]
        member = task.improve(parent) if task.chance.random() < 0.5 else task.rebuild(parent)
    if member is None or any(member.key == known.key for known in this.members):
        return None
    if count_held(member.walk[None], goal.required, tunable=goal.tunable)[0] < len(goal.required):
        return None
    return judged(member, goal, this.model, task.best)


class _Task:
    def __init__(self, this: Round, index: int) -> None:
        seeds = (this.model.seed, 2, this.number, index)
        self.chance, self.state = np.random.default_rng(seeds), stream(*seeds)
        self.goal, self.most_gaps = this.goal, this.most_gaps
        self.lineage = f"round {this.number + 1}, task {index + 1}"
        self.tables, self.work = this.model.tables(), workspace()
        self.best = this.members[0].score if this.members else 0.0
        usual = 500 * (this.model.tau + 2 * this.model.t90)
        self.horizon = 0.3 * this.members[0].t80 if this.members else usual

    def start_afresh(self) -> Member | None:
        sizes = self._sizes()
        block, copies = sizes[self.chance.integers(len(sizes))]
        walk, levels = np.zeros(2 * block * copies, np.int8), random_levels(copies, self.chance)
        # A free signal may also be ignored at first: the best echoes often have a strong line.
        signal = self.chance.choice((0, 0, 2, 4)) if self.goal.any_signal else self.goal.signal_gaps
        aim = self._aim(walk, int(block * copies // signal) if signal else 0)
        motif = int(self.chance.choice(3, p=(0.35, 0.5, 0.15)))
        start = self._pick(walk, levels, aim, motif, _PICKING_EFFORT)
        if start is None:
            return None
        anneal_magnus(walk, plan_of(levels), aim, self.tables.strengths, _MAGNUS_HEATS, self.state)
        other = scored(walk, levels, self.lineage, self.goal, self._draws(8), start.t80)
        # The Magnus series converges badly at strong disorder, so its advice may be turned down.
        return self._develop(max(start, other, key=lambda member: member.score), aim)

    def improve(self, parent: Member) -> Member:
        """Anneal further, with some of the symmetry released."""
        levels = parent.levels[self.chance.integers(len(parent.levels) + 1) :]
        heat = 0.04 * 4 ** -self.chance.random() / (1 if levels else 3)
        heats = [heat / cooling for cooling in (1, 1, 2, 2, 4, 8)]
        return self._anneal(replace(parent, levels=levels), self._aim(parent.walk), 32, heats)

    def rebuild(self, parent: Member) -> Member | None:
        """Keep an inner block, and copy it in a new way."""
        levels = parent.levels[: self.chance.integers(len(parent.levels) + 1)]
        gaps = len(parent.text) // 2 // len(plan_of(parent.levels)) * len(plan_of(levels))
        counts = [count for count in _COPIES[1:] if self._fits(gaps * count)]
        if not counts:
            return self.improve(parent)
        copies = int(self.chance.choice(counts[-2:]))
        levels = levels if self.chance.random() < 0.5 else ()
        block, self.lineage = np.tile(parent.walk[: 2 * gaps], copies), parent.lineage
        aim, kept, effort = self._aim(block), Motif.KEPT.value, _PICKING_EFFORT // 8
        plans = (levels + random_levels(copies, self.chance) for _ in range(16))
        starts = filter(None, (self._pick(block.copy(), p, aim, kept, effort) for p in plans))
        start = max(starts, key=lambda member: member.score, default=None)
        return start and self._develop(start, self._aim(start.walk))

    def _fits(self, gaps: int) -> bool:
        return 2 <= gaps <= self.most_gaps and gaps % self.goal.period_unit == 0

    def _sizes(self) -> list[tuple[int, int]]:
        """Gaps in a block and the number of copies. Short blocks are the easiest to get right."""
        short = [
            (block, copies)
            for block, copies in product((4, 6, 8, 8, 12, 16), _COPIES)
            if self._fits(block * copies) and 4 * block * copies >= self.most_gaps
        ]
        return short or [(gaps, 1) for gaps in range(self.most_gaps + 1) if self._fits(gaps)]

    def _aim(self, walk: Codes, harmonic: int | None = None) -> Aim:
        screen = make_screen(self.goal.required, gap_lengths(len(walk)), tunable=self.goal.tunable)
        if harmonic is None:
            harmonic = harmonic_of(walk, self.goal, self.tables.strengths)
        return Aim(screen, harmonic)

    def _draws(self, groups: int) -> Tables:
        spare = max(len(self.tables.pairs) - groups, 0)
        return self.tables.part(int(self.chance.integers(spare + 1)), groups)

    def _pick(
        self, walk: Codes, levels: tuple[Level, ...], aim: Aim, motif: int, effort: int
    ) -> Member | None:
        tables, plan = self._draws(8), plan_of(levels)
        if pick_start(walk, plan, aim, tables, self.horizon, motif, effort, self.work, self.state):
            return scored(walk, levels, self.lineage, self.goal, tables, self.horizon)
        return None

    def _develop(self, member: Member, aim: Aim) -> Member:
        """Anneal briefly, and go on only if the walk shows promise."""
        member = self._anneal(member, aim, 8, [0.04, 0.02])
        if member.score < 0.4 * self.best:
            return member
        return self._anneal(member, self._aim(member.walk), 16, [0.04, 0.03, 0.02, 0.01])

    def _anneal(self, member: Member, aim: Aim, groups: int, heats: list[float]) -> Member:
        walk, plan, time = member.walk, plan_of(member.levels), member.t80
        tables = self._draws(groups)
        for heat in heats:
            time = anneal_model(
                walk, plan, aim, tables, time, heat, _EPOCH_EFFORT, self.work, self.state
            )
        return scored(walk, member.levels, member.lineage, self.goal, tables, time)
