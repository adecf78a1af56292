"""What a timed sequence is played and analysed as: pulse tables, trajectories and cycle counts."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from nvpulse.errors import InputError, quote

MOST_CYCLES = 10**12


@dataclass(frozen=True)
class TimedPulse:
    """One row of a cycle's pulse table: seconds and degrees."""

    start: Fraction
    duration: Fraction
    angle: Fraction
    phase: Fraction


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Steps as arrays, in seconds and radians. A gap has angle 0.

    `rotations[k]` is the rotation before step k, and its third row the toggling frame.
    """

    durations: NDArray[np.float64]
    angles: NDArray[np.float64]
    phases: NDArray[np.float64]
    rotations: NDArray[np.float64]


def cycle_counts(cycles: int | Iterable[int]) -> tuple[int, ...]:
    """Cycle counts, checked: whole numbers from 0 to `MOST_CYCLES`, and at most 100,000 of them."""
    if isinstance(cycles, str):
        raise InputError(f"cycles: {quote(cycles)} is text. Give numbers, like 4 or [1, 4, 16].")
    counts = tuple(islice(cycles, 100_001)) if isinstance(cycles, Iterable) else (cycles,)
    if not 0 < len(counts) <= 100_000:
        raise InputError("cycles: give from 1 to 100,000 cycle counts.")
    for count in counts:
        if not (isinstance(count, Real) and 0 <= float(count) <= MOST_CYCLES and count % 1 == 0):
            raise InputError(f"cycles: {count} is not a whole number from 0 to {MOST_CYCLES:,}.")
    return tuple(map(int, counts))
