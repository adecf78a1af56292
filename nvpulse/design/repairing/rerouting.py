"""Finding the fewest changes of route that make a routing meet the most conditions.

A *condition* is a rule with ideal pulses, or the part of a rule of order 0 that arises during
pulses. Routes matter only through sums over pulses and through the twist that a cycle leaves, and
both add up change by change. So kinds of change are combined first, and places are chosen last.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
from numpy.typing import NDArray

from nvpulse.design.kernels import rule_sums
from nvpulse.design.kernels.frame_codes import (
    NEXT_ORIENTATION,
    ORIENTATION_OF,
    RELABELLINGS,
    VECTORS,
    whole_period,
)
from nvpulse.design.kernels.screening import first_failure, make_screen
from nvpulse.design.repairing.cycle import Route, Routing, routes_between
from nvpulse.sequences import RULE_NAMES
from nvpulse.types import Integers

Flags = NDArray[np.bool_]

DURING_PULSES = ("disorder", "ising", "parity")
CONDITIONS = (*RULE_NAMES, *(f"{rule} during pulses" for rule in DURING_PULSES))

_BY_ROUTES = [*range(len(RULE_NAMES), len(CONDITIONS)), RULE_NAMES.index("chirality")]
_PULSE_SUMS = rule_sums.JOINTS[:, :, : rule_sums.ISING_OVERLAP]
_NEXT = NEXT_ORIENTATION.tolist()


@dataclass(frozen=True)
class Change:
    """Taking the route `new` instead of `old` from the frame `before` to the frame `after`."""

    before: int
    after: int
    old: Route
    new: Route


@cache
def _twist_label(start: int, quarters: int) -> int:
    """The relabelling that turns frames about the frame `start`."""
    axis, turned = VECTORS[start], VECTORS[:3]
    for _ in range(quarters):
        turned = np.outer(turned @ axis, axis) + np.cross(axis, turned)
    return int((VECTORS[RELABELLINGS[:, :3]] == turned).all(axis=(1, 2)).argmax())


@cache
def _quarters_by_orientation(start: int) -> dict[int, int]:
    """Going once round one octant of the sphere leaves a quarter turn."""
    second = (start + 1) % 3
    third = int((np.cross(VECTORS[start], VECTORS[second]) == VECTORS).all(axis=1).argmax())
    orientation, quarters = int(ORIENTATION_OF[start]), {}
    for count in range(4):
        quarters[orientation] = count
        orientation = _NEXT[_NEXT[_NEXT[orientation][second]][third]][start]
    return quarters


def _twist(loop: tuple[int, ...] | list[int]) -> int:
    """The net rotation, in quarter turns, of the pulses that visit these frames and return."""
    orientation = int(ORIENTATION_OF[loop[0]])
    for code in (*loop[1:], loop[0]):
        orientation = _NEXT[orientation][code]
    return _quarters_by_orientation(loop[0])[orientation]


def _edges(path: tuple[int, ...] | list[int]) -> Integers:
    return np.bincount([6 * a + b for a, b in pairwise(path)], minlength=36)


@cache
def _effect(change: Change) -> Integers:
    """What a change adds to the count of each of the 36 pulses, and then to the twist."""
    new, old = ((change.before, *route, change.after) for route in (change.new, change.old))
    return np.r_[_edges(new) - _edges(old), _twist(new + old[-2:0:-1])]


@cache
def _period_sums(start: int, quarters: int) -> Integers:
    """What each of the 36 pulses adds to the sums of order 0, over all cycles of a period."""
    images = whole_period(np.arange(6, dtype=np.int8), _twist_label(start, quarters)).reshape(-1, 6)
    return _PULSE_SUMS[images[:, :, None], images[:, None, :]].sum(axis=0).reshape(36, -1)


class Rerouter:
    """The conditions that a routing meets, as it is and after changes of route."""

    def __init__(self, routing: Routing) -> None:
        self.routing = routing
        codes = routing.codes.tolist()
        self._state = np.r_[_edges([*codes, codes[0]]), _twist(codes)]

    @cached_property
    def by_gaps(self) -> Flags:
        """For each twist: what holds, supposing that all that depends on routes does."""
        routing = self.routing
        lengths = np.array(routing.lengths, dtype=np.int64)
        gaps = np.array(routing.gaps, dtype=np.int8)
        held = np.ones((4, len(CONDITIONS)), dtype=bool)
        for quarters in range(4):
            codes = whole_period(gaps, _twist_label(routing.gaps[0], quarters))
            screen = make_screen(RULE_NAMES, np.resize(lengths, len(codes)))
            screen.rules[_BY_ROUTES[-1]] = RULE_NAMES.index("parity")  # Never fails without pulses.
            place = -1
            while (place := first_failure(codes, screen, place + 1)) < len(RULE_NAMES):
                held[quarters, place] = False
        return held

    @cached_property
    def places(self) -> dict[Change, list[int]]:
        places = defaultdict(list)
        for place, (before, old, after) in enumerate(self.routing.joints()):
            for new in routes_between(before, after):
                if new != old:
                    places[Change(before, after, old, new)].append(place)
        return places

    def outcomes(self, count: int) -> tuple[Integers, Flags]:
        """Every choice of `count` kinds of change, as places in `places`, and what then holds."""
        effects = np.array([_effect(change) for change in self.places]).reshape(-1, 37)
        groups = _groups(len(effects), count)
        turns = (self._state[-1] + effects[groups, -1].sum(axis=1)) % 4
        held = self.by_gaps[turns]
        for quarters in range(4):
            rows, table = turns == quarters, _period_sums(self.routing.gaps[0], quarters)
            added = (effects[:, :-1] @ table).astype(np.int16)
            totals = self._state[:-1] @ table + sum(added[kinds] for kinds in groups[rows].T)
            held[np.ix_(rows, _BY_ROUTES)] = ~totals.reshape(-1, 4, 3).any(axis=2)
        # What arises during pulses counts as cancelled only where the gaps cancel too.
        held[:, len(RULE_NAMES) :] &= held[:, : len(DURING_PULSES)]
        return groups, held

    @cached_property
    def _kinds(self) -> list[tuple[Change, list[int]]]:
        return list(self.places.items())

    def has_room_for(self, group: Integers) -> bool:
        """Whether each of these kinds of change can have a place of its own."""
        firsts = [self._kinds[kind][1][0] for kind in group]
        return all(firsts.count(self._kinds[k][1][0]) <= len(self._kinds[k][1]) for k in group)

    def placements(
        self, group: Integers, count: int, rng: np.random.Generator
    ) -> Iterator[dict[int, Route]]:
        """`count` random ways, perhaps with repeats, to make these kinds of change."""
        chosen = [self._kinds[kind] for kind in group]
        for _ in range(min(count, 2 * math.prod(len(places) for _, places in chosen))):
            changes: dict[int, Route] = {}
            for change, places in chosen:
                free = [place for place in places if place not in changes]
                changes[free[rng.integers(len(free))]] = change.new
            yield changes


@lru_cache(maxsize=8)
def _groups(kinds: int, count: int) -> Integers:
    groups = list(combinations_with_replacement(range(kinds), count))
    return np.array(groups, dtype=np.int64).reshape(len(groups), count)
