"""Which frames a residual comes from."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from nvpulse.theory.checking import Readings, RuleResult
from nvpulse.theory.integrals import FIELD, HEISENBERG, Integrals
from nvpulse.theory.moments import Array
from nvpulse.theory.motifs import Span, block_edges
from nvpulse.theory.path import Indices, frame_numbers, running_sum
from nvpulse.theory.rules import RULES, ZERO, Rule

_MOST_COMPONENTS = 3


@dataclass(frozen=True)
class Culprit:
    """Stretches of frames that push one component away from zero, and that nothing cancels.

    The largest come first. There are none if the period does not split into smaller blocks.
    """

    axes: str
    residual: float
    frames: tuple[Span, ...]


def find_culprits(result: RuleResult, readings: Readings) -> tuple[Culprit, ...]:
    """For the largest components of a rule, in the first reading in which it is not zero."""
    rule = RULES[result.name]
    integrals = readings.finite if result.holds else readings.ideal
    wanted = readings.finite_target if result.holds else readings.ideal_target
    numbers = frame_numbers(readings.timed, integrals.path)
    culprits = []
    for axes in result.axes[:_MOST_COMPONENTS]:
        component = rule.labels.index(axes)
        running = running_residual(rule, component, integrals, wanted)
        if rule.name == "ising" and running[-1] < 0:
            # An axis that lacks time has no frames to blame; those of another have too much.
            continue
        edges = _independent_edges(rule, component, integrals)
        blocks = _uncancelled(np.diff(running[edges]))
        spans = [_span(rule, integrals, numbers, edges[k], edges[k + 1]) for k in blocks]
        local = (span for span in spans if span is not None)
        culprits.append(Culprit(axes, float(running[-1]), tuple(dict.fromkeys(local))))
    return tuple(culprits)


def running_residual(rule: Rule, component: int, integrals: Integrals, wanted: Array) -> Array:
    """One component of a rule, taken up to each piece and over the whole period."""
    a, b = rule.pairs[component]
    if rule.name == "chirality":
        return running_sum(integrals.turning[:, a])
    if rule.order == 0:
        return integrals.running[:, a] - wanted[a] * integrals.running[:, HEISENBERG]
    if rule.order == 1:
        return integrals.running_wedge(a, b)
    return 6 * integrals.running_field_terms[2][:, a]


def _independent_edges(rule: Rule, component: int, integrals: Integrals) -> Indices:
    """Cuts across which the rule has no cross terms, so that the blocks' own parts add up."""
    running, means = integrals.running, integrals.means
    if rule.order == 0:
        return block_edges(np.diff(integrals.path.steps, prepend=-1, append=-1) != 0)
    if rule.order == 2:
        return block_edges(np.abs(running[:, FIELD]).max(axis=1) < ZERO)
    a, b = rule.pairs[component]
    if max(abs(means[a]), abs(means[b])) < ZERO:
        return block_edges(np.abs(running[:, a]) < ZERO)
    return block_edges(np.abs(running[:, a] * means[b] - running[:, b] * means[a]) < ZERO)


def _uncancelled(parts: Array) -> list[int]:
    """Strike out equal and opposite parts, and keep those left that have the sign of the sum."""
    scaled = (parts / np.abs(parts).max() * np.sign(parts.sum())).round(7)
    waiting: dict[float, list[int]] = defaultdict(list)
    for index in np.flatnonzero(scaled).tolist():
        if opposites := waiting[-scaled[index]]:
            opposites.pop()
        else:
            waiting[scaled[index]].append(index)
    return [k for size in sorted(waiting, reverse=True) if size > 0 for k in waiting[size]]


def _span(rule: Rule, integrals: Integrals, numbers: Indices, begin: int, end: int) -> Span | None:
    """A block's frames, or None if it runs through the whole list of frames."""
    path = integrals.path
    if rule.order == 0 and path.arcs[path.kinds[begin]].angle:
        # A pulse belongs to the frames that it joins.
        return int(numbers[begin]), int(numbers[end % len(numbers)])
    first, last = int(numbers[begin]), int(numbers[end - 1])
    wraps = np.count_nonzero(np.diff(numbers[begin:end]) < 0)
    whole = end - begin == len(numbers) or wraps > 1 or (wraps and last >= first)
    return None if whole and rule.order else (first, last)
