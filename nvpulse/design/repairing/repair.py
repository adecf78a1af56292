"""Repair: the smallest change of intermediate frames or shortest supercycle that cancels rules."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from nvpulse.design.comparing.ranking import (
    Merit,
    ample_draws,
    measure,
    suggested_times,
    with_true_claims,
)
from nvpulse.design.kernels.frame_codes import RELABELLINGS, to_frames
from nvpulse.design.kernels.quick_model import Model, private_seed
from nvpulse.design.repairing.cycle import Draft, Route
from nvpulse.design.repairing.rerouting import CONDITIONS, Flags, Surgery
from nvpulse.design.repairing.shortlist import DRAWS, Trials, most_promising
from nvpulse.design.repairing.supercycles import Cures, find_cures
from nvpulse.display import Displayable
from nvpulse.errors import InputError
from nvpulse.sequences import RULE_NAMES, Sequence, load, rule_names
from nvpulse.simulators.spins import Sample, SampleLike, load_sample
from nvpulse.units import Value

MOST_GAPS = 256
MOST_LENGTHS = 16
STANDARD_SAMPLES = ("dense-nv", "dilute-nv")
_HARMLESS = 0.9
_FINALISTS = 3
_RANKING_DRAWS = 500


@dataclass(frozen=True, eq=False)
class Option:
    """A repair: `copies` images of the cycle, with `joins` between them and `changes` within."""

    sequence: Sequence
    copies: int
    images: tuple[str, ...]
    joins: tuple[str, ...]
    changes: tuple[str, ...]
    merits: tuple[Merit, ...]

    @property
    def times(self) -> list[float]:
        return [merit.coherence.time for merit in self.merits]

    @property
    def score(self) -> float:
        """The geometric mean of T80 over the samples."""
        return math.prod(self.times) ** (1 / len(self.merits))

    def to_dict(self) -> dict[str, Any]:
        return {
            **{key: getattr(self, key) for key in ("copies", "images", "joins", "changes")},
            "frames": self.sequence.to_frame_text(),
            "claims": self.sequence.claims,
            "samples": [merit.to_dict() for merit in self.merits],
        }


@dataclass(frozen=True, eq=False, repr=False)
class Repair(Displayable):
    """`after` is `before` itself if nothing failed, or nothing could be cancelled.

    `others` are repairs of other sizes that cancel as much. `passed` is false if a demanded rule
    still fails, or if rules fail and none was cancelled.
    """

    _view = "design.repair"

    before: Option
    after: Option
    others: tuple[Option, ...]
    samples: tuple[str, ...]
    cancelled: tuple[str, ...]
    left: tuple[str, ...]
    passed: bool

    @property
    def sequence(self) -> Sequence:
        return self.after.sequence

    def to_dict(self) -> dict[str, Any]:
        return {
            **{key: getattr(self, key) for key in ("passed", "cancelled", "left", "samples")},
            "before": self.before.to_dict(),
            "after": self.after.to_dict(),
            "others": [option.to_dict() for option in self.others],
        }

    def __repr__(self) -> str:
        return f"<Repair of {self.before.sequence.name!r}: {len(self.cancelled)} cancelled>"


def repair(
    sequence: Sequence | str | Path,
    *,
    require: str | Iterable[str] = (),
    sample: SampleLike | None = None,
    tau: Value | None = None,
    t90: Value | None = None,
    best: bool = False,
    seed: int = 0,
    progress: Callable[[float, float], None] | None = None,
) -> Repair:
    """Cancel the rules that fail, or only those in `require` and the claims, and break none.

    Up to three intermediate frames are changed, in a supercycle of up to six images of the cycle.
    The smallest repair that costs under a tenth of T80 wins; with `best`, or if there is none
    such, that with the longest T80. T80 is taken on `sample`, by default on both standard samples.
    """
    original = sequence if isinstance(sequence, Sequence) else load(sequence)
    draft, required = _checked_draft(original), rule_names(require)
    samples = [load_sample(each) for each in (STANDARD_SAMPLES if sample is None else [sample])]
    judge = _Judge([(s, *suggested_times(tau, t90, original, s)) for s in samples], seed)
    demanded, held = {*required, *original.claims}, _held(draft)
    aimed = demanded if required else RULE_NAMES
    wanted = np.array([condition.split()[0] in aimed for condition in CONDITIONS]) & ~held
    before = judge.reported(Option(original, 1, (), (), (), ()))
    options = []
    sizes = find_cures(draft, held, wanted, seed)
    for done, cures in enumerate(sizes.values(), start=1):
        options.append(judge.reported(judge.best_of(cures, draft, before)))
        if progress is not None:
            progress(done, len(sizes))
    harmless = [] if best else [o for o in options if o.score >= _HARMLESS * before.score]
    after = harmless[0] if harmless else max(options, key=lambda o: o.score, default=before)
    now = _held(Draft.of(after.sequence))
    cancelled, left = _named(now & ~held), _named(~now)
    return Repair(
        before=before,
        after=after,
        others=tuple(option for option in options if option is not after),
        samples=tuple(each.name for each in samples),
        cancelled=cancelled,
        left=left,
        passed=demanded.isdisjoint(left) and bool(cancelled or not wanted.any()),
    )


@dataclass(frozen=True)
class _Judge:
    """Simulates repairs on each sample, at its τ and t90."""

    settings: list[tuple[Sample, Fraction, Fraction]]
    seed: int

    def best_of(self, cures: Cures, original: Draft, before: Option) -> Option:
        trials = [
            Trials(original, Model(sample, float(tau), float(t90), self.seed, DRAWS), 2 * time)
            for (sample, tau, t90), time in zip(self.settings, before.times, strict=True)
        ]
        finalists = most_promising(list(cures), trials, _FINALISTS)
        options = (_option(before.sequence, cure, *cures[cure]) for cure in finalists)
        ranked = (self._simulated(option, 1, rough=True) for option in options)
        return max(ranked, key=lambda option: option.score)

    def reported(self, option: Option) -> Option:
        """With its merits on draws that played no part in choosing it from its size."""
        return self._simulated(option, 2)

    def _simulated(self, option: Option, purpose: int, *, rough: bool = False) -> Option:
        def draws(sample: Sample) -> int | None:
            return _RANKING_DRAWS if rough and ample_draws(sample) else None

        seed = private_seed(self.seed, purpose)
        merits = tuple(
            measure(option.sequence.timed(tau, t90), sample, seed=seed, draws=draws(sample))
            for sample, tau, t90 in self.settings
        )
        return replace(option, merits=merits)


def _checked_draft(sequence: Sequence) -> Draft:
    draft = Draft.of(sequence)
    lengths = set(draft.lengths)
    if len(draft.gaps) > MOST_GAPS or len(lengths) > MOST_LENGTHS:
        raise InputError(
            f"{sequence.name} has {len(draft.gaps):,} gaps of {len(lengths):,} lengths. Repair "
            f"takes at most {MOST_GAPS} gaps of {MOST_LENGTHS} lengths."
        )
    if max(lengths) > 2**60:
        raise InputError(f"The gaps of {sequence.name} have too many digits. Round them.")
    return draft


def _held(draft: Draft) -> Flags:
    return Surgery(draft).outcomes(0)[1][0]


def _named(flags: Flags) -> tuple[str, ...]:
    """The flagged conditions, where a rule also stands for its part during pulses."""
    names = [name for name, flag in zip(CONDITIONS, flags, strict=True) if flag]
    return tuple(name for name in names if " " not in name or name.split()[0] not in names)


def _option(original: Sequence, cure: Draft, base: Draft, routes: dict[int, Route]) -> Option:
    images = tuple(_describe(*level) for level in base.levels)
    joins = tuple(
        f"after gap {place + 1}: {_route_text(before, route, after)}"
        for place, (before, route, after) in enumerate(cure.joints())
        if cure.is_join(place)
    )
    old = list(base.joints())
    changes = tuple(
        f"after gap {place + 1}: {_route_text(*old[place])} becomes "
        f"{_route_text(old[place][0], new, old[place][2])}"
        for place, new in sorted(routes.items())
        if not base.is_join(place)
    )
    sequence = replace(
        with_true_claims(Sequence.from_frames(cure.frames)),
        name=f"{original.name}-repaired",
        tau=original.tau,
        t90=original.t90,
        source=f"{original.name}, repaired by nvpulse. Tested in simulation only.",
        provenance="; then ".join([f"The frames of {original.name}", *images, *joins, *changes]),
    )
    return Option(sequence, cure.copies, images, joins, changes, ())


def _describe(label: int, backwards: int, count: int) -> str:
    axes = [frame.label for frame in to_frames(RELABELLINGS[label, :3], [1] * 3)]
    how = ["in reverse"] * backwards + [f"with x, y, z as {', '.join(axes)}"] * (label > 0)
    return " ".join(["all of it again" if count == 2 else "all of it twice more", *how])


def _route_text(before: int, route: Route, after: int) -> str:
    return " ".join(map(str, to_frames((before, *route, after), (1, *[0] * len(route), 1))))
