"""The search behind repair: ever longer supercycles, each with ever more changes of route."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from nvpulse.design.repairing.cycle import DOUBLINGS, TRIPLINGS, Route, Routing
from nvpulse.design.repairing.rerouting import DURING_PULSES, Flags, Rerouter
from nvpulse.design.symmetries import Level
from nvpulse.sequences import RULE_NAMES
from nvpulse.types import Integers

_BEAM = 6
_MOST_TRIED = 600
_ROUTINGS_BY_CHANGES = (96, 96, 96, 12)
"""How many supercycles of one length are tried with no change, with one, with two, with three."""
# One rule with ideal pulses outweighs all that arises during pulses.
_WEIGHTS = np.array([4] * len(RULE_NAMES) + [1] * len(DURING_PULSES))

Size = tuple[int, int]
"""The number of copies, and of changes."""
Candidates = dict[Routing, tuple[Routing, dict[int, Route]]]
"""By repaired routing: the supercycle that it came from, and the new routes."""
_Recipe = tuple[Rerouter, Integers]


@dataclass(frozen=True)
class _Aims:
    held: Flags
    wanted: Flags

    def worth(self, outcomes: Flags) -> Integers:
        """For each row: the weight of the wanted conditions that hold, or −1 if it breaks one."""
        gained = outcomes[:, self.wanted] @ _WEIGHTS[self.wanted]
        return np.where(outcomes[:, self.held].all(axis=1), gained, -1)

    def hope(self, rerouter: Rerouter) -> int:
        return int(self.worth(rerouter.by_gaps).max())


def find_candidates(
    routing: Routing, held: Flags, wanted: Flags, seed: int
) -> dict[Size, Candidates]:
    """The repairs that cancel the most of `wanted` and keep all of `held`, by their size."""
    if not wanted.any():
        return {}
    aims, everything = _Aims(held, wanted), _WEIGHTS[wanted].sum()
    found: dict[Size, list[_Recipe]] = defaultdict(list)
    best = 0
    for copies, rerouters in _supercycles(routing, held | wanted):
        # A change in place is always weighed against two copies. More must cancel more.
        needed = max(best + (copies > 2), 1)
        for count, most in enumerate(_ROUTINGS_BY_CHANGES):
            if best == everything and count > 2:
                break
            for rerouter in [s for s in rerouters if aims.hope(s) >= needed][:most]:
                worth, groups = _best_changes(rerouter, count, aims)
                if worth > best:
                    best = needed = worth
                    found.clear()
                if worth >= needed:
                    found[copies, count] += [(rerouter, group) for group in groups]
        if best == everything and copies > 1:
            break
    rng = np.random.default_rng(seed)
    sizes = {size: _placed(recipes, rng) for size, recipes in sorted(found.items())}
    return {size: candidates for size, candidates in sizes.items() if candidates}


def _best_changes(rerouter: Rerouter, count: int, aims: _Aims) -> tuple[int, list[Integers]]:
    groups, outcomes = rerouter.outcomes(count)
    worths = aims.worth(outcomes)
    rows = (r for r in np.argsort(-worths, kind="stable") if rerouter.has_room_for(groups[r]))
    first = next(rows, None)
    if first is None or worths[first] <= 0:
        return 0, []
    equals = takewhile(lambda row: worths[row] == worths[first], rows)
    return int(worths[first]), [groups[row] for row in (first, *equals)]


def _supercycles(routing: Routing, aims: Flags) -> Iterator[tuple[int, list[Rerouter]]]:
    """By length, the most hopeful first. The longer ones grow from the best of the shorter."""

    def grown(parents: list[Rerouter], levels: Iterable[Level]) -> list[Rerouter]:
        routings = [parent.routing.grown(level) for level in levels for parent in parents[:_BEAM]]
        rerouters = map(Rerouter, dict.fromkeys(routings))
        return sorted(rerouters, key=lambda s: -(s.by_gaps[:, aims] @ _WEIGHTS[aims]).max())

    yield 1, (one := [Rerouter(routing)])
    yield 2, (two := grown(one, DOUBLINGS))
    yield 3, (three := grown(one, TRIPLINGS))
    yield 4, grown(two, DOUBLINGS)
    yield 6, grown(three, DOUBLINGS)


def _placed(recipes: list[_Recipe], rng: np.random.Generator) -> Candidates:
    candidates: Candidates = {}
    for at in rng.permutation(len(recipes))[:_MOST_TRIED]:
        rerouter, group = recipes[at]
        for changes in rerouter.placements(group, max(_MOST_TRIED // len(recipes), 2), rng):
            candidates[rerouter.routing.rerouted(changes)] = rerouter.routing, changes
    return candidates
