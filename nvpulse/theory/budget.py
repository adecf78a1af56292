"""Where the time of a cycle goes: to which axis, and in gaps or in pulses. All exact."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from nvpulse.sequences import Gap, TimedSequence
from nvpulse.theory.integrals import Integrals
from nvpulse.theory.interactions import Triple
from nvpulse.theory.moments import Array
from nvpulse.theory.path import frame_path


@dataclass(frozen=True)
class GapGroup:
    """Gaps that are stretched together, and how their time divides among the axes."""

    axes: str
    steps: tuple[int, ...]
    shares: Triple


@dataclass(frozen=True)
class Budget:
    """Times are per cycle, averaged over the period."""

    groups: tuple[GapGroup, ...]
    in_pulses: Triple
    in_total: Triple


def step_means(timed: TimedSequence) -> Array:
    """The mean of each of the ten coefficients during each step, over the cycles of a period."""
    count = len(timed.durations)
    path = frame_path(replace(timed, durations=(Fraction(1),) * count))
    means = np.zeros((count, 10))
    np.add.at(means, path.steps % count, Integrals(path).pieces)
    return means * count


def time_budget(timed: TimedSequence) -> Budget:
    squares = [(x, y) for x, y in step_means(timed)[:, 3:5].round(14).tolist()]
    gaps: dict[str, list[int]] = defaultdict(list)
    pulses: list[int] = []
    for index, step in enumerate(timed.sequence.steps):
        (gaps[_main_axes(*squares[index])] if isinstance(step, Gap) else pulses).append(index)

    def spent(steps: Iterable[int], weights: Iterable[Fraction]) -> Triple:
        return _time_per_axis((squares[k] for k in steps), weights)

    groups = []
    for axes, steps in sorted(gaps.items()):
        x, y, z = spent(steps, gap_weights(timed, steps))
        groups.append(GapGroup(axes, tuple(steps), (x, y, z)))
    return Budget(
        tuple(groups),
        in_pulses=spent(pulses, (timed.durations[k] for k in pulses)),
        in_total=spent(range(len(squares)), timed.durations),
    )


def gap_weights(timed: TimedSequence, steps: Iterable[int]) -> list[Fraction]:
    """How some gaps divide their time; as written in the sequence, if they have none now."""
    chosen = list(steps)
    lengths = [timed.durations[k] for k in chosen]
    if not any(lengths):
        lengths = [s.length for k in chosen if isinstance(s := timed.sequence.steps[k], Gap)]
    total = sum(lengths)
    return [length / total for length in lengths]


@lru_cache(maxsize=1024)
def rational(share: float) -> Fraction:
    """The simple fraction that a share stands for, or else its first 14 decimals."""
    simple = Fraction(share).limit_denominator(10_000)
    return simple if abs(simple - share) < 1e-12 else Fraction(round(share * 10**14), 10**14)


def _main_axes(x: float, y: float) -> str:
    squares = {"x": x, "y": y, "z": 1 - x - y}
    return "".join(axis for axis in squares if squares[axis] > max(squares.values()) - 1e-9)


def _time_per_axis(squares: Iterable[tuple[float, float]], times: Iterable[Fraction]) -> Triple:
    totals: dict[tuple[float, float], Fraction] = defaultdict(Fraction)
    for square, time in zip(squares, times, strict=True):
        totals[square] += time
    x, y = (sum((t * rational(s[k]) for s, t in totals.items()), Fraction(0)) for k in (0, 1))
    return x, y, sum(totals.values()) - x - y
