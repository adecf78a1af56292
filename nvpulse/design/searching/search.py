"""A whole search: the paper's four steps, annealing, and a final ranking on fresh draws."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nvpulse.design.comparing.ranking import Merit, suggested_times
from nvpulse.design.searching.driver import Course
from nvpulse.design.searching.paper.funnel import Stage
from nvpulse.design.searching.request import DEFAULTS, Player, Request, parse_seconds
from nvpulse.display import Plottable
from nvpulse.sequences import Sequence, rule_names
from nvpulse.simulators.executor import Scheduler, open_executor
from nvpulse.simulators.spins import SampleLike, load_sample
from nvpulse.units import Value

_DEFAULT_SECONDS = 60


@dataclass(frozen=True, eq=False, repr=False)
class Search(Plottable):
    """`winners` come best first, and `command` repeats the search without a time limit.

    `rules` guided the paper's steps, and every winner meets `required`. `reference` is a published
    sequence, simulated on the same draws as the winners.
    """

    _view = "design.search"

    winners: tuple[Merit, ...]
    reference: Merit
    funnel: tuple[Stage, ...]
    rules: tuple[str, ...]
    required: tuple[str, ...]
    sample: str
    sensing: bool
    rounds: int
    command: str
    notes: tuple[str, ...]

    @property
    def best(self) -> Sequence:
        return self.winners[0].sequence

    def to_dict(self) -> dict[str, Any]:
        keys = ("sample", "rules", "required", "rounds", "command", "notes")
        return {
            **{key: getattr(self, key) for key in keys},
            "funnel": [
                {"stage": s.name, "count": s.count, "t80_ns": [time * 1e9 for time in s.t80]}
                for s in self.funnel
            ],
            "winners": [
                {**w.to_dict(), "frames": w.sequence.to_frame_text(), "claims": w.sequence.claims}
                for w in self.winners
            ],
            "reference": self.reference.to_dict(),
        }

    def __repr__(self) -> str:
        return f"<Search on {self.sample!r}: {len(self.winners)} winners>"


def search(
    sample: SampleLike = "dense-nv",
    *,
    preset: str = "decoupling",
    rules: str | Iterable[str] | None = None,
    signal_gaps: int | None = None,
    tau: Value | None = None,
    t90: Value | None = None,
    gaps: int = DEFAULTS["gaps"],
    block_gaps: int | None = None,
    candidates: int = DEFAULTS["candidates"],
    time: Value | None = None,
    rounds: int | None = None,
    tasks: int = DEFAULTS["tasks"],
    draws: int | None = None,
    seed: int = 0,
    finalists: int = DEFAULTS["finalists"],
    keep: int = 3,
    name: str = "found",
    bench: Player | None = None,
    checkpoint: str | Path | None = None,
    scheduler: Scheduler = None,
    progress: Callable[[float, float], None] | None = None,
) -> Search:
    """Look for the periods of at most `gaps` equal gaps that do best on `sample`.

    `preset` is decoupling, xxz, sensing or auto; `rules` replaces its rules, and every winner
    then meets them. The paper's steps screen `candidates` blocks of `block_gaps` gaps. Annealing
    follows in rounds of `tasks` tasks, until `rounds` are done or `time` (like "90 s" or "10 min")
    is nearly up; with neither, for a minute. The best `finalists` are then simulated on
    `draws` fresh draws, and `keep` of them win.

    `bench` is a loaded bench, whose grid then sets the times. A `checkpoint` file is written after
    every round, and resumed from if it exists.
    """
    loaded = load_sample(sample)
    gap, quarter = suggested_times(tau, t90, loaded)
    unlimited = _DEFAULT_SECONDS if rounds is None else math.inf
    request = Request(
        sample=loaded,
        sample_argument=str(sample) if isinstance(sample, str | Path) else loaded.name,
        preset=preset.strip().lower(),
        rules=None if rules is None else ",".join(rule_names(rules)),
        signal_gaps=signal_gaps,
        tau=gap,
        t90=quarter,
        gaps=gaps,
        block_gaps=block_gaps,
        candidates=candidates,
        seconds=unlimited if time is None else parse_seconds(time),
        rounds=rounds,
        tasks=tasks,
        draws=draws,
        seed=seed,
        finalists=finalists,
        keep=keep,
        name=name,
        bench=bench,
    )
    with open_executor(scheduler) as executor:
        course = Course(request, executor, progress)
        state = course.run(None if checkpoint is None else Path(checkpoint))
        winners = course.winners(state)
    return Search(
        winners=winners,
        reference=course.reference,
        funnel=state.funnel,
        rules=course.goal.rules,
        required=course.goal.required,
        sample=loaded.name,
        sensing=course.goal.signal_gaps > 0,
        rounds=state.rounds,
        command=course.command,
        notes=tuple(course.notes),
    )
