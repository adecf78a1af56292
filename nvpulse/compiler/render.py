"""One cycle as the Rabi frequency that the spins should see at each tick."""

import math
from fractions import Fraction

import numpy as np

from nvpulse.errors import LimitError, Violation
from nvpulse.sequences import Gap, Shape, Step, TimedSequence
from nvpulse.timeline import Block
from nvpulse.timeline.structure import MOST_RUNS


def render_cycle(timed: TimedSequence, tick: Fraction, *, pi_gain: float = 1.0) -> Block:
    """Rows x and y of the Rabi frequency in Hz. Durations must be whole ticks.

    Every pulse has exactly the area of its angle; that of a π pulse is raised by `pi_gain`.
    """
    return join_steps(timed, render_steps(timed, tick, pi_gain))


def render_steps(timed: TimedSequence, tick: Fraction, pi_gain: float) -> list[Block]:
    """Each of the cycle's distinct steps."""
    distinct, _ = timed.distinct_steps
    return [_render(step, duration, tick, timed.shape, pi_gain) for step, duration in distinct]


def join_steps(timed: TimedSequence, blocks: list[Block]) -> Block:
    """The cycle, from a block for each of its distinct steps."""
    _, order = timed.distinct_steps
    ticks = np.concatenate([block.ticks for block in blocks])
    levels = np.concatenate([block.levels for block in blocks], axis=1)
    sizes = np.array([len(block.ticks) for block in blocks])
    if (sizes == 1).all():
        return Block.of(ticks[order], levels.take(order, axis=1))
    counts = sizes[order]
    _refuse_too_fine(int(counts.sum()))
    firsts = (np.cumsum(sizes) - sizes)[order]
    runs = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    return Block.of(ticks[runs], levels[:, runs])


def _render(step: Step, duration: Fraction, tick: Fraction, shape: Shape, pi_gain: float) -> Block:
    ticks = duration / tick
    if ticks.denominator != 1:
        raise ValueError(f"{step} lasts {float(ticks)} ticks. Round it to the grid first.")
    if isinstance(step, Gap):
        return Block.constant(int(ticks), (0, 0))
    phase = math.radians(step.phase)
    direction = np.array([math.cos(phase), math.sin(phase)])
    if step.phase % 90 == 0:
        direction = direction.round()
    mean = direction * float(step.angle / 360 / duration)
    mean *= pi_gain if step.angle == 180 else 1
    if shape.is_square:
        return Block.constant(int(ticks), mean)
    _refuse_too_fine(int(ticks))
    return Block.of(np.ones(int(ticks)), np.outer(mean, shape.slices(int(ticks)) * int(ticks)))


def _refuse_too_fine(runs: int) -> None:
    if runs > MOST_RUNS:
        problem = f"its shaped pulses have {runs:,} samples, over the limit of {MOST_RUNS:,}"
        raise LimitError([Violation("cycle", "memory", problem, "Lower the sample_rate")])
