"""Choosing the frame half-way through each π pulse that a frame list leaves open.

The choice minimises the finite-pulse residuals of order 0 over the period: disorder picked up
during pulses, chirality, and the share of the pulses' time on each axis. These depend only on how
often each (from, through) pair occurs, so a greedy pass that keeps the running sums small is
followed by a descent on those counts.
"""

from collections import defaultdict
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from nvpulse.sequences.rotations import (
    opposite,
    orientation_with_frame,
    phase_towards,
    quarter_turn,
)
from nvpulse.sequences.steps import Direction, Frame

Sums = NDArray[np.int64]
"""Disorder (3), chirality (3) and time on each axis (3), summed over π/2 pulses."""
Choice = tuple[Direction, Direction]

_DIRECTIONS: tuple[Direction, ...] = tuple(
    Frame(axis, sign).direction for axis in (1, 0, 2) for sign in (1, -1)
)


def fill_intermediates(frames: tuple[Frame, ...]) -> tuple[tuple[Frame, ...], tuple[int, ...]]:
    """The frames with every missing one inserted, and the positions of those inserted."""
    path = [frame.direction for frame in frames]
    joints = list(zip(path, path[1:] + path[:1], strict=True))
    through = _choose_greedily(joints)
    if not through:
        return frames, ()
    _descend(joints, through)
    filled: list[Frame] = []
    inserted = []
    for index, frame in enumerate(frames):
        filled.append(frame)
        if index in through:
            inserted.append(len(filled))
            filled.append(Frame.along(through[index], Fraction(0)))
    return tuple(filled), tuple(inserted)


@cache
def _quarter_sums(before: Direction, after: Direction) -> Sums:
    a, b = np.array(before), np.array(after)
    return np.concatenate([a + b, np.cross(a, b), a * a + b * b]) * (before != after)


@cache
def _half_sums(before: Direction, middle: Direction) -> Sums:
    return _quarter_sums(before, middle) + _quarter_sums(middle, opposite(before))


@cache
def _options(before: Direction) -> tuple[Direction, ...]:
    return tuple(d for d in _DIRECTIONS if d not in (before, opposite(before)))


def _cost(sums: Sums) -> NDArray[np.float64]:
    shares = sums[..., 6:] - sums[..., 6:].mean(axis=-1, keepdims=True)
    # Disorder outweighs interactions in NV ensembles, so it is served first.
    return (
        8 * (sums[..., :3] ** 2).sum(-1) + 4 * (sums[..., 3:6] ** 2).sum(-1) + (shares**2).sum(-1)
    )


def _choose_greedily(joints: list[Choice]) -> dict[int, Direction]:
    through = {}
    running = np.zeros(9, dtype=np.int64)
    moment = np.zeros(9, dtype=np.int64)
    for index, (before, after) in enumerate(joints):
        if after != opposite(before):
            running = running + _quarter_sums(before, after)
            continue
        trials = running + np.array([_half_sums(before, m) for m in _options(before)])
        # Ties go to the choice that cancels the net dipole: + - - + instead of + - + -.
        best = np.lexsort((_cost(moment + trials), _cost(trials)))[0]
        through[index] = _options(before)[best]
        running = trials[best]
        moment = moment + running
    return through


def _descend(joints: list[Choice], through: dict[int, Direction]) -> None:
    """Change up to three choices at a time for as long as the period's residuals fall."""
    places: dict[Choice, list[int]] = defaultdict(list)
    total = np.zeros(9, dtype=np.int64)
    first = orientation = orientation_with_frame(joints[0][0])
    for index, (before, after) in enumerate(joints):
        if index in through:
            places[before, through[index]].append(index)
            total += _half_sums(before, through[index])
        else:
            total += _quarter_sums(before, after)
        for frame in (through.get(index, before), after):
            if frame != orientation[2]:
                orientation = quarter_turn(orientation, phase_towards(orientation, frame))
    # How the frames of one cycle turn into those of the next.
    turn = np.array(orientation).T @ np.array(first)
    half_turn = 2 * np.outer(first[2], first[2]) - np.eye(3, dtype=np.int64)

    while True:
        moves = [(c, m) for c, at in places.items() if at for m in _options(c[0]) if m != c[1]]
        changes = np.array([_half_sums(c[0], m) - _half_sums(*c) for c, m in moves])
        # A π pulse about the other axis adds half a turn to the cycle's net rotation.
        flips = np.array([m != opposite(c[1]) for c, m in moves])
        for size in (1, 2, 3):
            groups = np.array(list(combinations_with_replacement(range(len(moves)), size)))
            sums, flipped = total + changes[groups].sum(1), flips[groups].sum(1) % 2 == 1
            costs = np.where(
                flipped, _period_cost(sums, half_turn @ turn), _period_cost(sums, turn)
            )
            better = np.flatnonzero(costs < _period_cost(total, turn) - 1e-9)
            chosen = next(
                (
                    g
                    for g in better[np.argsort(costs[better], kind="stable")]
                    if _available([moves[m][0] for m in groups[g]], places)
                ),
                None,
            )
            if chosen is not None:
                break
        else:
            return
        for choice, middle in (moves[m] for m in groups[chosen]):
            index = places[choice].pop()
            through[index] = middle
            places[choice[0], middle].append(index)
        total, turn = sums[chosen], half_turn @ turn if flipped[chosen] else turn


def _available(choices: list[Choice], places: dict[Choice, list[int]]) -> bool:
    return all(choices.count(choice) <= len(places[choice]) for choice in choices)


def _period_cost(sums: Sums, turn: Sums) -> NDArray[np.float64]:
    powers = np.array([np.linalg.matrix_power(turn, power) for power in range(4)])
    mean, share = powers.mean(axis=0).T, np.abs(powers).mean(axis=0).T
    averaged = np.concatenate(
        [sums[..., :3] @ mean, sums[..., 3:6] @ mean, sums[..., 6:] @ share], axis=-1
    )
    # Among equals, prefer what already cancels within one cycle.
    return _cost(averaged) + 1e-4 * _cost(sums)
