"""Metropolis annealing of a walk: on its loss in the quick model.

A cost is a loss, divided for sensing by the AC field squared, since field² × T80
counts there. Moves are judged by the ratio of costs, so a temperature is roughly a share of T80.
Effort is counted in operations and never in seconds, which makes a run repeatable.
"""

from typing import NamedTuple

import numpy as np

from nvpulse.design.kernels.frame_codes import Codes
from nvpulse.design.kernels.pair_model import (
    LANES,
    Kinds,
    Lanes,
    joint_kinds,
    pair_losses,
    single_loss,
)
from nvpulse.design.kernels.quick_model import Tables
from nvpulse.design.kernels.rng import Stream, below, uniform
from nvpulse.design.kernels.scores import (
    Scratch,
    Strengths,
    ac_field,
    scratch_for,
    three_spin_time,
)
from nvpulse.design.kernels.screening import Screen, first_failure
from nvpulse.design.searching.annealing.moves import copy_into, mutate
from nvpulse.jit import inner, kernel

LOSS = 0.2
"""The polarization lost at T80."""
_MOST_PERIODS = 8192
"""Single precision stays good to a thousandth up to here."""


class Aim(NamedTuple):
    """The rules that must hold, and the signal's periods in one of the walk's (0 for no signal)."""

    screen: Screen
    harmonic: int


@kernel
def gain_of(walk: Codes, strengths: Strengths, harmonic: int) -> float:
    if harmonic == 0:
        return 1.0
    return ac_field(walk, strengths.tau, strengths.t90, harmonic) ** 2 + 1e-9


@inner
def _obeys(walk: Codes, screen: Screen) -> bool:
    return first_failure(walk, screen, np.int64(0)) == len(screen.rules)


@inner
def three_spin_loss(walk: Codes, tables: Tables, scratch: Scratch, horizon: float) -> float:
    scale, total = three_spin_time(walk, scratch) * horizon, 0.0
    for product in tables.triples:
        total += 1 - 1 / (1 + (scale * product) ** 2)
    return total / len(tables.triples)


@inner
def group_losses(
    tables: Tables, group: int, kinds: Kinds, periods: float, work: Lanes, losses: Lanes
) -> None:
    pair_losses(tables.pairs[group], tables.starts[group], kinds, periods, work, losses)


@inner
def period_of(kinds: Kinds, turns: int, strengths: Strengths) -> float:
    return len(kinds) * strengths.tau + turns * strengths.t90


@kernel
def model_t80(walk: Codes, tables: Tables, guess: float, work: Lanes, losses: Lanes) -> float:
    """T80 in the quick model, found from a `guess`. `losses` gets each pair's loss at that time."""
    kinds = np.empty(len(walk) // 2, dtype=np.int32)
    period = period_of(kinds, joint_kinds(walk, kinds, tables.singles), tables.strengths)
    scratch = scratch_for(len(walk), tables.strengths)
    for attempt in range(16):
        for group in range(len(losses)):
            group_losses(tables, group, kinds, guess / period, work, losses[group])
        ratio = LOSS / max(_mean(losses) + three_spin_loss(walk, tables, scratch, guess), 0.01)
        if (
            abs(ratio - 1) < 0.005
            or attempt == 15
            or (ratio > 1 and guess > _MOST_PERIODS * period)
        ):
            break
        guess *= ratio ** (1.2 if guess > 4 * period else 0.7)
    return guess


@inner
def _mean(losses: Lanes) -> float:
    total = 0.0
    for loss in losses.flat:
        total += float(loss)
    return total / losses.size


@inner
def _race(
    kinds: Kinds,
    periods: float,
    tables: Tables,
    margin: float,
    losses: Lanes,
    trial_losses: Lanes,
    work: Lanes,
    first: int,
) -> tuple[bool, int]:
    """Whether the trial loses at most `margin` more than `losses`, and the groups that it took.

    It gives up as soon as the trial is a standard error behind, which is mostly after one group.
    """
    groups = len(losses)
    change = square = 0.0
    for done in range(1, groups + 1):
        group = (first + done) % groups
        group_losses(tables, group, kinds, periods, work, trial_losses[group])
        for lane in range(LANES):
            difference = trial_losses[group, lane] - losses[group, lane]
            change += difference
            square += difference * difference
        count = done * LANES
        variance = max(square / count - (change / count) ** 2, 0) / count * (1 - done / groups)
        if change / count - np.sqrt(variance) > margin:
            return False, done
    return True, groups


@kernel
def anneal_model(
    walk: Codes,
    layout: Codes,
    aim: Aim,
    tables: Tables,
    horizon: float,
    heat: float,
    effort: int,
    work: Lanes,
    state: Stream,
) -> float:
    """Move `walk` in place at one temperature, on its loss at its own T80, which is returned.

    Once the walk obeys the rules of `aim`, it keeps to them. `horizon` is a guess of T80.
    """
    strengths, scratch = tables.strengths, scratch_for(len(walk), tables.strengths)
    trial, kinds = walk.copy(), np.empty(len(walk) // 2, dtype=np.int32)
    losses = np.empty((len(tables.pairs), LANES), dtype=np.float32)
    trial_losses = np.empty_like(losses)
    horizon = model_t80(walk, tables, horizon, work, losses)
    loss, extra = _mean(losses), three_spin_loss(walk, tables, scratch, horizon)
    turns = joint_kinds(walk, kinds, tables.singles)
    alone = single_loss(tables.singles, kinds, horizon / period_of(kinds, turns, strengths), work)
    gain, obeys = gain_of(walk, strengths, aim.harmonic), _obeys(walk, aim.screen)
    while effort > 0:
        # Each test costs several times the one before, and lets only a few moves through.
        effort -= 1
        copy_into(walk, trial)
        mutate(trial, layout, state)
        turns = joint_kinds(trial, kinds, tables.singles)
        if not turns or not _differ(walk, trial):
            continue
        trial_gain = gain_of(trial, strengths, aim.harmonic)
        if trial_gain < 0.6 * gain:
            continue
        effort -= 2
        allowed = (loss + extra) * trial_gain / gain * (1 - uniform(state)) ** -heat
        periods = horizon / period_of(kinds, turns, strengths)
        trial_alone = single_loss(tables.singles, kinds, periods, work)
        if trial_alone > hopeless_alone(alone, allowed - loss - extra):
            continue
        effort -= 4
        trial_obeys = _obeys(trial, aim.screen)
        if obeys and not trial_obeys:
            continue
        trial_extra = three_spin_loss(trial, tables, scratch, horizon)
        margin, first = allowed - trial_extra - loss, below(state, len(losses))
        better, groups = _race(kinds, periods, tables, margin, losses, trial_losses, work, first)
        effort -= 30 * groups
        if better:
            losses, trial_losses = trial_losses, losses
            loss, extra, gain, obeys = _mean(losses), trial_extra, trial_gain, trial_obeys
            alone = trial_alone
            copy_into(trial, walk)
    return horizon


@inner
def hopeless_alone(alone: float, margin: float) -> float:
    """The loss of lone spins from which on a walk is not worth the pairs' time.

    Its rival loses `alone`, and it may lose `margin` more in all. The rest allows for having few
    lone spins, and for gains among the pairs.
    """
    return 1.3 * alone + margin + 0.03


@inner
def _differ(walk: Codes, trial: Codes) -> bool:
    difference = 0
    for at in range(len(walk)):
        difference |= walk[at] ^ trial[at]
    return difference != 0
