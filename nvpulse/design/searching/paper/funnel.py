"""The paper's search: construct candidates, screen them, symmetrise, and score what is left."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nvpulse.design.kernels.frame_codes import Codes, canonical
from nvpulse.design.kernels.quick_model import Model
from nvpulse.design.kernels.rng import stream
from nvpulse.design.kernels.screening import count_held
from nvpulse.design.searching.goals import Goal
from nvpulse.design.searching.paper.candidates import MOST_ENUMERATED, Family
from nvpulse.design.searching.paper.symmetrising import symmetrise
from nvpulse.design.searching.population import Member, scored
from nvpulse.simulators.executor import Executor

BATCH = 2**16
_SPREAD = 16
_MOST_SURVIVORS = 256
_SPREAD_GROUPS = 16


@dataclass(frozen=True)
class Stage:
    """How many candidates are left after a step, and the quick model's T80 for a few of them."""

    name: str
    count: int
    t80: tuple[float, ...] = ()


@dataclass(frozen=True)
class Sifted:
    """`counts[k]` candidates met the first k rules, and `examples[k]` are some of them."""

    counts: list[int]
    examples: list[Codes]


def sift(walks: Codes, goal: Goal, most: int) -> Sifted:
    """Screen `walks`, and keep up to `most` of those that meet every rule."""
    held = count_held(walks, goal.screened, pulses=True, tunable=goal.tunable)
    passed = [np.flatnonzero(held >= depth) for depth in range(len(goal.screened) + 1)]
    spaced = [rows[:: max(len(rows) // _SPREAD, 1)][:_SPREAD] for rows in passed[:-1]]
    return Sifted(list(map(len, passed)), [walks[rows] for rows in (*spaced, passed[-1][:most])])


def _sift_batch(family: Family, goal: Goal, seed: int, total: int, first: int) -> Sifted:
    walks = family.random(min(BATCH, total - first), stream(seed, 1, first))
    return sift(walks, goal, _MOST_SURVIVORS)


def screen(
    goal: Goal, gaps: int, candidates: int, seed: int, executor: Executor
) -> Iterator[Sifted]:
    """The running result after each batch. Small blocks are listed in full, in one batch."""
    family = goal.family(gaps)
    if gaps <= MOST_ENUMERATED:
        every = family.every()
        yield sift(every, goal, len(every))
        return
    total = None
    limits = [_SPREAD] * len(goal.screened) + [_MOST_SURVIVORS]
    work = partial(_sift_batch, family, goal, seed, candidates)
    for part in executor.map(work, range(0, candidates, BATCH)):
        if total is not None:
            both = zip(total.examples, part.examples, limits, strict=True)
            part = Sifted(
                np.add(total.counts, part.counts).tolist(),
                [np.vstack([old, new])[:limit] for old, new, limit in both],
            )
        yield (total := part)


def distinct(walks: Iterable[Codes]) -> list[Codes]:
    return list({canonical(walk): walk for walk in walks}.values())


def finish(
    sifted: Sifted, goal: Goal, most_gaps: int, model: Model, plays: Callable[[Member], bool]
) -> tuple[list[Stage], list[Member]]:
    """The funnel, and its survivors as whole periods."""
    stages = []
    for depth, name in enumerate(("constructed", *goal.screened)):
        dropped = goal.screened[depth:]
        so_far = replace(goal, rules=tuple(r for r in goal.rules if r not in dropped), required=())
        members = _members(sifted.examples[depth][:_SPREAD], so_far, most_gaps, model)
        stages.append(Stage(name, sifted.counts[depth], tuple(m.t80 for m in members)))
    if sifted.counts[-1] > len(sifted.examples[-1]):
        stages.append(Stage("taken further", len(sifted.examples[-1])))
    blocks = distinct(sifted.examples[-1])
    stages.append(Stage("distinct", len(blocks)))
    members = _members(blocks, goal, most_gaps, model)
    stages.append(Stage("symmetrised", len(members), tuple(m.t80 for m in members)))
    playable = list(filter(plays, members))
    if len(playable) < len(members):
        stages.append(Stage("playable", len(playable)))
    return stages, playable


def _members(blocks: Iterable[Codes], goal: Goal, most_gaps: int, model: Model) -> list[Member]:
    tables, guess = model.tables().part(0, _SPREAD_GROUPS), 200 * (model.tau + 2 * model.t90)
    periods = (symmetrise(block, goal, most_gaps, model.strengths) for block in blocks)
    return [
        scored(*period, f"block {number}", goal, tables, guess)
        for number, period in enumerate(periods, start=1)
        if period is not None
    ]
