"""The walks that a search keeps, and their scores."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nvpulse.design.kernels.frame_codes import Codes, canonical, from_text, to_sequence, to_text
from nvpulse.design.kernels.pair_model import LANES, workspace
from nvpulse.design.kernels.quick_model import Model, Tables, private_seed
from nvpulse.design.kernels.scores import Strengths
from nvpulse.design.searching.annealing.metropolis import gain_of, model_t80
from nvpulse.design.searching.goals import Goal
from nvpulse.design.symmetries import Level
from nvpulse.simulators.spins import t80

MOST_MEMBERS = 40
_MOST_OF_A_LINEAGE = 3
_JUDGING_DRAWS = 2000


@dataclass(frozen=True)
class Member:
    """A whole period as the digits of a walk, with the symmetry that it was built with.

    `tied` says that the joins share that symmetry, as in a phase cycle. `gain` is the AC field
    squared, or 1 without sensing. `lineage` names the first ancestor.
    """

    text: str
    levels: tuple[Level, ...]
    lineage: str
    t80: float
    gain: float
    tied: bool = False

    @property
    def score(self) -> float:
        return self.t80 * self.gain

    @property
    def walk(self) -> Codes:
        return from_text(self.text)

    @cached_property
    def key(self) -> bytes:
        return canonical(self.walk)


def harmonic_of(walk: Codes, goal: Goal, strengths: Strengths) -> int:
    """How many periods of the signal fit into the walk; 0 without sensing."""
    gaps = len(walk) // 2
    if goal.any_signal:
        return max(range(1, gaps + 1), key=lambda harmonic: gain_of(walk, strengths, harmonic))
    return gaps // goal.signal_gaps if goal.signal_gaps else 0


def scored(
    walk: Codes,
    levels: tuple[Level, ...],
    lineage: str,
    goal: Goal,
    tables: Tables,
    guess: float,
    *,
    tied: bool = False,
) -> Member:
    losses = np.empty((len(tables.pairs), LANES), dtype=np.float32)
    time = model_t80(walk, tables, guess, workspace(), losses)
    gain = gain_of(walk, tables.strengths, harmonic_of(walk, goal, tables.strengths))
    return Member(to_text(walk), levels, lineage, time, gain, tied)


def judged(member: Member, goal: Goal, model: Model, best: float) -> Member:
    """The member as it enters the population, scored on draws that it was not annealed on.

    Near the `best` score the quick model is too rough, so there a small cluster is simulated. That
    is on a perfect bench, and what the bench and the range of λ add to 1/T80 is the quick model's.
    """

    def quick_t80(tables: Tables) -> float:
        return scored(member.walk, (), "", goal, tables, member.t80).t80

    member = replace(member, t80=quick_t80(model.tables()))
    if member.score < 0.7 * best or model.likeness is None:
        return member
    timed = to_sequence(member.walk).timed(model.tau, model.t90)
    draws, seed = _JUDGING_DRAWS if model.likeness.is_random else None, private_seed(model.seed, 1)
    coherence = t80(timed, model.likeness, seed=seed, draws=draws, size_error=False)
    if not coherence.reached:
        return member
    added = 0 if model == model.plain else 1 / member.t80 - 1 / quick_t80(model.plain.tables())
    return replace(member, t80=1 / (1 / coherence.time + max(added, 0)))


def fittest(members: Iterable[Member]) -> tuple[Member, ...]:
    """The best, without duplicates under symmetry, and with room for many lineages."""
    kept: dict[bytes, Member] = {}
    lineages: Counter[str] = Counter()
    for member in sorted(members, key=lambda member: -member.score):
        has_room = len(kept) < MOST_MEMBERS and lineages[member.lineage] < _MOST_OF_A_LINEAGE
        if has_room and kept.setdefault(member.key, member) is member:
            lineages[member.lineage] += 1
    return tuple(kept.values())
