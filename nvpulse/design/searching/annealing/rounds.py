"""One task of an annealing round: start afresh, or improve a member of the population.

A task depends only on its arguments, so the result is the same on any number of threads or workers.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from nvpulse.design.kernels.frame_codes import SKIP, VECTORS, Codes, gap_lengths
from nvpulse.design.kernels.pair_model import workspace
from nvpulse.design.kernels.quick_model import Model, Tables
from nvpulse.design.kernels.rng import stream
from nvpulse.design.kernels.screening import count_held, make_screen
from nvpulse.design.searching.annealing.metropolis import Aim, anneal_model
from nvpulse.design.searching.annealing.starts import NO_RECORD, Motif, pick_start
from nvpulse.design.searching.goals import ORDER_ZERO, Goal
from nvpulse.design.searching.population import Member, harmonic_of, judged, scored
from nvpulse.design.symmetries import (
    ALL_LABELS,
    Labels,
    Level,
    labels_keeping,
    layout_of,
    num_copies,
    phase_cycled_levels,
    random_levels,
)
from nvpulse.types import Reals

# These efforts and temperatures were tuned on the two standard samples.
_LAYOUTS = 200
_BLOCKS_TRIED = 48
_JOINS_TRIED = 12
_FEWEST_GAPS_ANNEALED = 12
_EPOCH_EFFORT = 40_000
_SHARE_OF_FRESH_STARTS = 0.3
_SHARE_OF_STRICT_PICKS = 0.8
_SIGNAL_GAPS = (2, 8 / 3, 8 / 3, 8 / 3, 4)
"""Periods of the signal at which trains of echoes have strong lines."""
_STRETCHES = (2, 2, 2, 4, 4, 4, 6, 8, 12)
"""How many times a stretch that is cut from a walk fits into the longest period."""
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
    if not this.members or task.rng.random() < _SHARE_OF_FRESH_STARTS:
        member = task.start_afresh()
    else:
        parent = this.members[int(len(this.members) * task.rng.random() ** 2.5)]
        member = task.improve(parent) if task.rng.random() < 0.2 else task.rebuild(parent)
    if member is None or any(member.key == known.key for known in this.members):
        return None
    if count_held(member.walk[None], goal.required, tunable=goal.tunable)[0] < len(goal.required):
        return None
    return judged(member, goal, this.model, task.best)


def _field_direction(walk: Codes, harmonic: int) -> Reals:
    """Roughly, as if every frame lasted equally long and the pulses took no time."""
    frames = VECTORS[walk[walk != SKIP]]
    line = np.exp(2j * np.pi * harmonic * np.arange(len(frames)) / len(frames)) @ frames
    return np.linalg.svd([line.real, line.imag])[2][0]


class _Task:
    def __init__(self, this: Round, index: int) -> None:
        seeds = (this.model.seed, 2, this.number, index)
        self.rng, self.state = np.random.default_rng(seeds), stream(*seeds)
        self.goal, self.most_gaps = this.goal, this.most_gaps
        self.lineage = f"round {this.number + 1}, task {index + 1}"
        self.tables, self.work = this.model.tables(), workspace()
        self.best = this.members[0].score if this.members else 0.0
        # Good walks mostly meet order 0 unasked, and annealing can mend those that just miss it.
        is_fruitless = this.number > 0 and not this.members
        self.rules_are_rare = is_fruitless or not set(self.goal.required) <= set(ORDER_ZERO)
        usual = 500 * (this.model.tau + 2 * this.model.t90)
        self.horizon = 0.6 * this.members[0].t80 if this.members else usual

    def start_afresh(self) -> Member | None:
        """The best of many random blocks under many random symmetries."""
        sizes = self._sizes()
        block, copies = sizes[self.rng.integers(len(sizes))]
        walk = np.zeros(2 * block * copies, np.int8)
        signal = self.rng.choice(_SIGNAL_GAPS) if self.goal.any_signal else self.goal.signal_gaps
        aim = self._aim(walk, max(round(block * copies / signal), 1) if signal else 0)
        labels = labels_keeping((1, 1, 1)) if signal else ALL_LABELS
        motif = int(self.rng.choice(4, p=(0.15, 0.25, 0.55, 0.05)))
        options = ((walk, self._random_levels(copies, labels)) for _ in range(_LAYOUTS))
        start = self._pick(options, aim, motif, _BLOCKS_TRIED)
        return start and self._develop(start)

    def improve(self, parent: Member) -> Member:
        """Anneal further, with some of the symmetry released."""
        levels = parent.levels[self.rng.integers(len(parent.levels) + 1) :]
        released = replace(parent, levels=levels, tied=parent.tied and self.rng.random() < 0.7)
        heat = 0.04 * 4 ** -self.rng.random() / (1 if levels else 3)
        return self._anneal(released, 32, [heat / cooling for cooling in (1, 2, 4)])

    def rebuild(self, parent: Member) -> Member | None:
        """Keep an inner block, or a stretch from anywhere in the walk, and copy it in a new way."""
        walk, is_recut = parent.walk, self.rng.random() < 0.6
        levels = parent.levels[: self.rng.integers(len(parent.levels) + 1)]
        gaps = len(walk) // 2 // num_copies(parent.levels) * num_copies(levels)
        if is_recut or 2 * gaps > self.most_gaps:
            is_recut, gaps = True, self.most_gaps // int(self.rng.choice(_STRETCHES))
        counts = [count for count in _COPIES[1:] if self._fits(gaps * count)]
        if not counts or not 2 <= gaps <= len(walk) // 2:
            return self.improve(parent)
        copies, self.lineage = counts[-1], parent.lineage
        harmonic = harmonic_of(walk, self.goal, self.tables.strengths)
        labels = labels_keeping(_field_direction(walk, harmonic)) if harmonic else ALL_LABELS

        def option() -> tuple[Codes, tuple[Level, ...]]:
            outer = self._random_levels(copies, labels)
            if not is_recut:
                return np.tile(walk[: 2 * gaps], copies), levels + outer
            stretch = np.roll(walk, -2 * self.rng.integers(len(walk) // 2))[: 2 * gaps]
            return np.tile(stretch, copies), outer

        aim = self._aim(option()[0], round(harmonic * 2 * gaps * copies / len(walk)))
        options = (option() for _ in range(_LAYOUTS))
        start = self._pick(options, aim, Motif.KEPT.value, _JOINS_TRIED)
        return start and self._develop(start)

    def _random_levels(self, copies: int, labels: Labels) -> tuple[Level, ...]:
        draw = phase_cycled_levels if self.rng.random() < 0.6 else random_levels
        return draw(copies, self.rng, labels)

    def _fits(self, gaps: int) -> bool:
        return 2 <= gaps <= self.most_gaps and gaps % self.goal.period_unit == 0

    def _sizes(self) -> list[tuple[int, int]]:
        """Gaps in a block and the number of copies. Short blocks are the easiest to get right."""
        short = [
            (block, copies)
            for block, copies in product((4, 4, 4, 6, 8, 8, 12, 16), _COPIES)
            if self._fits(block * copies) and 3 * block * copies > self.most_gaps
        ]
        return short or [(gaps, 1) for gaps in range(self.most_gaps + 1) if self._fits(gaps)]

    def _aim(self, walk: Codes, harmonic: int | None = None) -> Aim:
        screen = make_screen(self.goal.required, gap_lengths(len(walk)), tunable=self.goal.tunable)
        if harmonic is None:
            harmonic = harmonic_of(walk, self.goal, self.tables.strengths)
        return Aim(screen, harmonic)

    def _draws(self, groups: int) -> Tables:
        spare = max(len(self.tables.pairs) - groups, 0)
        return self.tables.part(int(self.rng.integers(spare + 1)), groups)

    def _pick(
        self, options: Iterable[tuple[Codes, tuple[Level, ...]]], aim: Aim, motif: int, tries: int
    ) -> Member | None:
        tables, record, best = self._draws(8), np.array(NO_RECORD), None
        if not (self.rules_are_rare and self.rng.random() < _SHARE_OF_STRICT_PICKS):
            aim = aim._replace(screen=make_screen((), aim.screen.lengths))
        for walk, levels in options:
            layout, horizon = layout_of(levels, tied=True), self.horizon
            if pick_start(
                walk, layout, aim, tables, horizon, motif, tries, record, self.work, self.state
            ):
                best = walk.copy(), levels
        return best and scored(*best, self.lineage, self.goal, tables, self.horizon, tied=True)

    def _develop(self, member: Member) -> Member:
        """Anneal briefly, and go on only while the walk shows promise."""
        for share, groups in ((0.3, 8), (0.6, 16)):
            if member.score < share * self.best:
                break
            # A short block has too few neighbours to anneal among.
            levels = member.levels
            while levels and len(member.text) < 2 * _FEWEST_GAPS_ANNEALED * num_copies(levels):
                levels = levels[1:]
            annealed = self._anneal(replace(member, levels=levels), groups, [0.02])
            member = annealed if annealed.score > 1.03 * member.score else member
        return member

    def _anneal(self, member: Member, groups: int, heats: list[float]) -> Member:
        walk, time, aim = member.walk, member.t80, self._aim(member.walk)
        tables, layout = self._draws(groups), layout_of(member.levels, tied=member.tied)
        for heat in heats:
            time = anneal_model(
                walk, layout, aim, tables, time, heat, _EPOCH_EFFORT, self.work, self.state
            )
        return scored(
            walk, member.levels, member.lineage, self.goal, tables, time, tied=member.tied
        )
