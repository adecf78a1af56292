"""The path of the toggling frame over one period, cut wherever a new frame begins."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from nvpulse.errors import InputError
from nvpulse.sequences import Shape, TimedSequence
from nvpulse.theory.moments import Arc, Array

Indices = NDArray[np.intp]

MOST_PIECES = 2_000_000
QUARTER = math.pi / 2
GAP = Arc(0.0)


@dataclass(frozen=True, eq=False)
class FramePath:
    """In piece k the frame is cos θ·`starts[k]` + sin θ·`headings[k]`, along `arcs[kinds[k]]`.

    A piece is a gap or at most a quarter turn. `durations` are in seconds, and `steps[k]` counts
    the gaps and pulses before the one that piece k belongs to.
    """

    durations: Array
    starts: Array
    headings: Array
    kinds: Indices
    arcs: tuple[Arc, ...]
    steps: Indices

    @property
    def angles(self) -> Array:
        return np.array([arc.angle for arc in self.arcs])[self.kinds]

    @property
    def is_gap(self) -> NDArray[np.bool_]:
        return self.angles == 0

    @property
    def edges(self) -> Array:
        """The time before each piece and after the last."""
        return running_sum(self.durations)

    def ideal(self) -> "FramePath":
        """The same path with instant pulses. One without gaps has no such limit, and is kept."""
        gaps = np.where(self.is_gap, self.durations, 0.0)
        return replace(self, durations=gaps) if gaps.any() else self


def running_sum(values: Array) -> Array:
    """The sum before each row, and after the last."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def frame_path(timed: TimedSequence, cycles: int | None = None) -> FramePath:
    """The path over `cycles` cycles, by default over one period."""
    trajectory = timed.trajectory(cycles)
    angles, which = np.unique(trajectory.angles, return_inverse=True)
    counts = _piece_counts(angles)[which]
    if counts.sum() > MOST_PIECES:
        raise InputError(
            f"One period of {timed.name} holds {counts.sum():,} gaps and quarter turns, "
            f"over the limit of {MOST_PIECES:,} for analysis."
        )
    steps = np.repeat(np.arange(len(counts)), counts)
    quarters_done = np.arange(len(steps)) - (np.cumsum(counts) - counts)[steps]

    splits = [split_pulse(float(angle), timed.shape) for angle in angles]
    rows = np.cumsum([0, *map(len, splits)])[which][steps] + quarters_done
    kinds: dict[Arc, int] = {}
    row_kinds = np.array([kinds.setdefault(arc, len(kinds)) for s in splits for arc, _ in s])
    row_shares = np.array([share for split in splits for _, share in split])

    rotations, phases = trajectory.rotations, trajectory.phases[:, None]
    frames = rotations[steps, 2]
    headings = (np.cos(phases) * rotations[:, 1] - np.sin(phases) * rotations[:, 0])[steps]
    cos = np.array([1.0, 0.0, -1.0, 0.0])[quarters_done % 4, None]
    sin = np.array([0.0, 1.0, 0.0, -1.0])[quarters_done % 4, None]
    return FramePath(
        durations=trajectory.durations[steps] * row_shares[rows],
        starts=cos * frames + sin * headings,
        headings=cos * headings - sin * frames,
        kinds=row_kinds[rows],
        arcs=tuple(kinds),
        steps=steps,
    )


def _piece_counts(angles: Array) -> Indices:
    return np.maximum(np.ceil(angles / QUARTER - 1e-9), 1).astype(np.intp)


@lru_cache(maxsize=256)
def split_pulse(angle: float, shape: Shape) -> tuple[tuple[Arc, float], ...]:
    """Quarter turns and what is left, each with its share of the pulse's duration."""
    if angle == 0:
        return ((GAP, 1.0),)
    whole = int(_piece_counts(np.array(angle))) - 1
    rest = angle - whole * QUARTER
    turns = [QUARTER] * whole + [QUARTER if abs(rest - QUARTER) < 1e-9 else rest]
    if shape.is_square:
        return tuple((Arc(turn), turn / angle) for turn in turns)
    cuts = [0.0, *_moments_reaching(shape, np.arange(1, whole + 1) * QUARTER / angle), 1.0]
    return tuple(
        (Arc(turn, shape, begin, end), end - begin)
        for turn, begin, end in zip(turns, cuts, cuts[1:], strict=False)
    )


def _moments_reaching(shape: Shape, progress: Array) -> list[float]:
    early, late = np.zeros_like(progress), np.ones_like(progress)
    for _ in range(54):
        middle = (early + late) / 2
        reached = shape.progress(middle) >= progress
        early, late = np.where(reached, early, middle), np.where(reached, middle, late)
    return late.tolist()


def frame_numbers(timed: TimedSequence, path: FramePath) -> Indices:
    """The frame that each piece of a period rests in or leaves, from 1 as in `Sequence.frames`."""
    sequence = timed.sequence
    repeats = timed.period_cycles // (sequence.cycles_per_frame_list if sequence.has_frames else 1)
    is_gap = path.is_gap[: len(path.steps) // repeats]
    follows_gap = np.concatenate([[False], is_gap[:-1]])
    return np.tile(np.cumsum(is_gap | ~follows_gap), repeats)
