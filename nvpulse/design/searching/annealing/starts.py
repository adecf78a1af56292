"""Where annealing starts: the best of many random walks that have a given symmetry."""

from enum import IntEnum

import numpy as np

from nvpulse.design.kernels.frame_codes import NEGATION, SKIP, THREEFOLD, Codes, compose
from nvpulse.design.kernels.pair_model import LANES, Lanes, joint_kinds, pair_losses, single_loss
from nvpulse.design.kernels.quick_model import Tables
from nvpulse.design.kernels.rng import Stream, below
from nvpulse.design.searching.annealing.metropolis import Aim, gain_of, period_of
from nvpulse.design.searching.annealing.moves import copy_into, unfold
from nvpulse.jit import inner, kernel

Level = tuple[int, int, int]
"""A relabelling, whether it also reverses, and how many copies in a row it makes."""


class Motif(IntEnum):
    """How a first block is drawn."""

    ECHO_PAIRS = 0  # a (m) −a (−m), as in the paper
    BARE_ECHOES = 1  # a (m) −a, and one π/2 pulse to the next
    FREE = 2
    KEPT = 3  # the block stays, and only the joins are drawn


def plan_of(levels: tuple[Level, ...]) -> Codes:
    """Every copy of the first block, where each level copies all that came before it."""
    plan = [(0, 0)]
    for label, backwards, count in levels:
        image = plan
        for _ in range(count - 1):
            ordered = image[::-1] if backwards else image
            image = [(compose(label, inner), turned ^ backwards) for inner, turned in ordered]
            plan = plan + image
    return np.array(plan, dtype=np.int8)


def random_level(count: int, chance: np.random.Generator) -> Level:
    if count == 3:
        return int(chance.choice(THREEFOLD)), 0, 3
    kind = chance.random()
    if kind < 0.3:
        return NEGATION, 1, 2
    return int(chance.integers(8 if kind < 0.85 else 48)), int(chance.integers(2)), 2


def random_levels(copies: int, chance: np.random.Generator) -> tuple[Level, ...]:
    """Levels that make `copies` copies, a power of two or three times one."""
    counts = [3] * (copies % 3 == 0)
    counts += [2] * ((copies // 3 if counts else copies).bit_length() - 1)
    return tuple(random_level(int(count), chance) for count in chance.permutation(counts))


@inner
def _draw_block(walk: Codes, size: int, motif: int, signal_gaps: int, state: Stream) -> None:
    previous = below(state, 3)
    for at in range(size):
        if motif == Motif.FREE:
            walk[at] = SKIP if at % 2 and below(state, 2) else below(state, 6)
        elif at % 4 < 2:
            axis = (previous + 1 + below(state, 2)) % 3
            follows = signal_gaps > 0 and at % 4 == 0
            negative = 2 * (at // 2 % signal_gaps) >= signal_gaps if follows else below(state, 2)
            walk[at] = axis + 3 * negative
            previous = previous if at % 4 and motif == Motif.BARE_ECHOES else axis
        else:
            bare = at % 4 == 3 and motif == Motif.BARE_ECHOES
            walk[at] = SKIP if bare else (walk[at - 2] + 3) % 6


@kernel
def pick_start(
    walk: Codes,
    plan: Codes,
    aim: Aim,
    tables: Tables,
    horizon: float,
    motif: int,
    effort: int,
    work: Lanes,
    state: Stream,
) -> bool:
    """Put the random walk that loses least by `horizon` into `walk`. False if none was a period."""
    size, gaps = 2 * (len(walk) // 2 // len(plan)), len(walk) // 2
    trial, kinds = walk.copy(), np.empty(gaps, dtype=np.int32)
    losses, least = np.empty(LANES, dtype=np.float32), np.inf
    while effort > 0:
        effort -= 3
        if motif != Motif.KEPT:
            _draw_block(trial, size, motif, gaps // aim.harmonic if aim.harmonic else 0, state)
        for join in range(size - 1, len(walk), size):
            trial[join] = below(state, 7)
        unfold(trial, plan, state)
        turns = joint_kinds(trial, kinds)
        if not turns:
            continue
        gain = gain_of(trial, tables.strengths, aim.harmonic)
        periods = horizon / period_of(kinds, turns, tables.strengths)
        if single_loss(tables.singles, kinds, periods, work) > least * gain:
            continue
        total = 0.0
        for done in range(1, len(tables.pairs) + 1):
            pair_losses(tables.pairs[done - 1], kinds, periods, work, losses)
            effort -= 30
            for loss in losses:
                total += loss / (LANES * gain)
            if total / done > least * (1 + 0.3 / done):
                break
        else:
            if total / len(tables.pairs) < least:
                least = total / len(tables.pairs)
                copy_into(trial, walk)
    return least < np.inf
