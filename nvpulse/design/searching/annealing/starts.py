"""Where annealing starts: the best of many random walks that have a given symmetry."""

from enum import IntEnum

import numpy as np

from nvpulse.design.kernels.frame_codes import SKIP, Codes
from nvpulse.design.kernels.pair_model import LANES, Lanes, joint_kinds, single_loss
from nvpulse.design.kernels.quick_model import Tables
from nvpulse.design.kernels.rng import Stream, below
from nvpulse.design.kernels.scores import scratch_for
from nvpulse.design.kernels.screening import first_failure
from nvpulse.design.searching.annealing.metropolis import (
    Aim,
    gain_of,
    group_losses,
    hopeless_alone,
    period_of,
    three_spin_loss,
)
from nvpulse.design.searching.annealing.moves import copy_into, unfold
from nvpulse.jit import inner, kernel
from nvpulse.types import Reals

NO_RECORD = (np.inf, np.inf, 0.0)
# Losses level off, so a large one stands for a far shorter T80 than in proportion.
_BEND = 3.0
_LEAST_SHARE_OF_GAIN = 0.4


class Motif(IntEnum):
    """How a first block is drawn."""

    ECHO_PAIRS = 0  # a (m) −a (−m), as in the paper
    BARE_ECHOES = 1  # a (m) −a, and one π/2 pulse to the next
    BALANCED_ECHOES = 2  # as bare echoes, in twos that share an m of opposite signs
    FREE = 3
    KEPT = 4  # the block stays, and only the joins are drawn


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
            previous = previous if at % 4 and motif != Motif.ECHO_PAIRS else axis
        else:
            bare = at % 4 == 3 and motif != Motif.ECHO_PAIRS
            walk[at] = SKIP if bare else (walk[at - 2] + 3) % 6
    if motif == Motif.BALANCED_ECHOES:
        for at in range(0, size - 7, 8):
            third = 3 - walk[at] % 3 - walk[at + 4] % 3 + 3 * below(state, 2)
            walk[at + 1], walk[at + 5] = third, (third + 3) % 6


@kernel
def pick_start(
    walk: Codes,
    layout: Codes,
    aim: Aim,
    tables: Tables,
    horizon: float,
    motif: int,
    tries: int,
    record: Reals,
    work: Lanes,
    state: Stream,
) -> bool:
    """Whether a random walk that obeys `aim` beat the `record`. The best is then in `walk`.

    The record holds the least cost by `horizon` so far, and that walk's cost for lone spins and
    its gain. It starts as `NO_RECORD`.
    """
    size, gaps = 2 * (len(walk) // 2 // len(layout)), len(walk) // 2
    trial, kinds = walk.copy(), np.empty(gaps, dtype=np.int32)
    scratch = scratch_for(len(walk), tables.strengths)
    losses, is_beaten = np.empty(LANES, dtype=np.float32), False
    # Echoes can only be set in step with a signal whose period is a whole number of gaps.
    signal_gaps = gaps // aim.harmonic if aim.harmonic and gaps % aim.harmonic == 0 else 0
    rules = len(aim.screen.rules)
    for _ in range(tries):
        if motif != Motif.KEPT:
            _draw_block(trial, size, motif, signal_gaps, state)
        for join in range(size - 1, len(walk), size):
            trial[join] = SKIP if below(state, 2) else below(state, 6)
        unfold(trial, layout, state)
        turns = joint_kinds(trial, kinds, tables.singles)
        if not turns:
            continue
        gain = gain_of(trial, tables.strengths, aim.harmonic)
        if gain < _LEAST_SHARE_OF_GAIN * record[2]:
            continue
        allowed = (np.sqrt(1 + 4 * _BEND * record[0] * gain) - 1) / (2 * _BEND)
        periods = horizon / period_of(kinds, turns, tables.strengths)
        alone = single_loss(tables.singles, kinds, periods, work)
        if alone > min(allowed, hopeless_alone(record[1] * gain, 0.0)):
            continue
        loss = extra = three_spin_loss(trial, tables, scratch, horizon)
        if alone + extra > allowed or first_failure(trial, aim.screen, np.int64(0)) < rules:
            continue
        total = 0.0
        for done in range(1, len(tables.pairs) + 1):
            group_losses(tables, done - 1, kinds, periods, work, losses)
            for lane in range(LANES):
                total += losses[lane] / LANES
            loss = extra + total / done
            if loss > allowed * (1 + 0.3 / done):
                break
        if loss < allowed:
            record[0], record[1], record[2] = loss * (1 + _BEND * loss) / gain, alone / gain, gain
            is_beaten = True
            copy_into(trial, walk)
    return is_beaten
