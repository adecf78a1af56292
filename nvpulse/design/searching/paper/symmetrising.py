"""Doubling a block in reverse, with the cut and the two joining frames chosen by the rules."""

from collections.abc import Iterator

import numpy as np

from nvpulse.design.kernels.frame_codes import (
    MIDDLES,
    NEGATION,
    RELABELLINGS,
    Codes,
    compose,
    twists,
    whole_period,
)
from nvpulse.design.kernels.scores import Strengths, magnus_error, scratch_for
from nvpulse.design.kernels.screening import count_held
from nvpulse.design.searching.goals import Goal
from nvpulse.design.symmetries import Level


def symmetrise(
    block: Codes, goal: Goal, most_gaps: int, strengths: Strengths
) -> tuple[Codes, tuple[Level, ...]] | None:
    """The best whole period and its symmetry, or None if none fits and meets the required rules.

    The second half is reversed and negated. For a signal of four gaps that would cancel the
    signal, so there it is mirrored. The best meets the most rules; ties go to the shortest,
    and then to the least Magnus error.
    """
    label = 0 if goal.signal_gaps == 4 else NEGATION
    options = []
    for levels, periods in _periods(block, label, in_step=goal.signal_gaps > 0):
        if periods.shape[1] > 2 * most_gaps:
            continue
        held = count_held(periods, goal.required, tunable=goal.tunable)
        periods = periods[held == len(goal.required)]
        merits = []
        for pulses in (False, True):
            met = np.zeros(len(periods), dtype=int)
            for rule in goal.rules:
                met += count_held(periods, [rule], pulses=pulses)
            merits.append(-np.max(met, initial=0))
            periods = periods[met == -merits[-1]]
        scratch = scratch_for(periods.shape[1], strengths)
        options += [
            (merits, len(walk), magnus_error(walk, strengths, scratch, np.inf), walk, levels)
            for walk in periods
        ]
    return min(options, key=lambda option: option[:3])[3:] if options else None


def _periods(
    block: Codes, label: int, *, in_step: bool
) -> Iterator[tuple[tuple[Level, ...], Codes]]:
    """Every cut of the block with every pair of joining frames, as whole periods of each symmetry.

    Each also comes twice over with its joins negated the second time, which cancels their errors.
    """
    size = len(block)
    cuts = np.arange(0, size, 4 if in_step else 2)
    halves = block[(cuts[:, None] + np.arange(size)) % size].repeat(16, axis=0)
    once = np.hstack([halves, np.roll(RELABELLINGS[label][halves[:, ::-1]], -1, axis=1)])
    joins = [size - 1, -1]
    for at, choice in zip(joins, np.divmod(np.arange(len(once)) % 16, 4), strict=True):
        once[:, at] = MIDDLES[once[:, at - 1], once[:, at + 1], choice]
    again = once.copy()
    again[:, joins] = RELABELLINGS[NEGATION][once[:, joins]]
    for cycles, doubling in ((once, ()), (np.hstack([once, again]), ((0, 0, 2),))):
        turned = twists(cycles)
        for twist in np.unique(turned).tolist():
            repeats = ((power, 0, 2) for power in (twist, compose(twist, twist)) if power)
            yield ((label, 1, 2), *doubling, *repeats), whole_period(cycles[turned == twist], twist)
