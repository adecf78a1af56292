"""Where the time of a cycle goes: to which axis, and in gaps or in pulses. All exact."""

from collections import Counter, defaultdict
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

    groups = []
    for axes, steps in sorted(gaps.items()):
        x, y, z = _time_per_axis([squares[k] for k in steps], _proportions(timed, steps))
        total = x + y + z
        groups.append(GapGroup(axes, tuple(steps), (x / total, y / total, z / total)))
    return Budget(
        tuple(groups),
        _time_per_axis([squares[k] for k in pulses], [timed.durations[k] for k in pulses]),
        _time_per_axis(squares, timed.durations),
    )


def stretched(timed: TimedSequence, steps: Iterable[int], time: Fraction) -> dict[int, Fraction]:
    """Durations with which some gaps share `time`, in their present proportions."""
    chosen = list(steps)
    lengths = _proportions(timed, chosen)
    scale = time / sum(lengths)
    return {step: length * scale for step, length in zip(chosen, lengths, strict=True)}


def with_durations(timed: TimedSequence, changes: dict[int, Fraction]) -> TimedSequence:
    return replace(timed, durations=tuple(changes.get(k, d) for k, d in enumerate(timed.durations)))


@lru_cache(maxsize=1024)
def rational(share: float) -> Fraction:
    """The simple fraction that a share stands for, or else its first 14 decimals."""
    simple = Fraction(share).limit_denominator(10_000)
    return simple if abs(simple - share) < 1e-12 else Fraction(round(share * 10**14), 10**14)


def _proportions(timed: TimedSequence, gaps: list[int]) -> list[Fraction]:
    """The gaps' durations; their lengths in the sequence, if all have shrunk to nothing."""
    durations = [timed.durations[k] for k in gaps]
    if any(durations):
        return durations
    return [step.length for k in gaps if isinstance(step := timed.sequence.steps[k], Gap)]


@lru_cache(maxsize=1024)
def _main_axes(x: float, y: float) -> str:
    squares = {"x": x, "y": y, "z": 1 - x - y}
    return "".join(axis for axis in squares if squares[axis] > max(squares.values()) - 1e-9)


def _time_per_axis(squares: Iterable[tuple[float, float]], times: Iterable[Fraction]) -> Triple:
    # Few steps differ, and counting them is far quicker than adding fractions.
    alike = Counter(zip(squares, map(Fraction.as_integer_ratio, times), strict=True))
    x = y = total = Fraction(0)
    for (square, ratio), count in alike.items():
        time = count * Fraction(*ratio)
        x, y, total = x + time * rational(square[0]), y + time * rational(square[1]), total + time
    return x, y, total - x - y
