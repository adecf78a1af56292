"""A sequence with an exact duration for every gap and pulse."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nvpulse.display import Plottable
from nvpulse.errors import InputError, quote
from nvpulse.sequences.distinct import distinct
from nvpulse.sequences.notation import MOST_STEPS
from nvpulse.sequences.shapes import SQUARE, Shape
from nvpulse.sequences.steps import Pulse, Step
from nvpulse.units import format_time, nanoseconds

if TYPE_CHECKING:
    from nvpulse.sequences.sequence import Sequence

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


@dataclass(frozen=True, repr=False)
class TimedSequence(Plottable):
    """`durations[k]` is the length of `sequence.steps[k]` in seconds, and is what counts.

    `tau` and `t90` are the nominal times. `target` is the share of the period meant for each of
    the axes x, y and z where couplings are engineered; None stands for a third each.
    `kept_disorder` is the mean of the frame's z component that is left in on purpose.
    """

    _view = "sequences.sequence"

    sequence: "Sequence"
    tau: Fraction
    t90: Fraction
    durations: tuple[Fraction, ...]
    shape: Shape = SQUARE
    target: tuple[Fraction, Fraction, Fraction] | None = None
    kept_disorder: Fraction = Fraction(0)

    def __post_init__(self) -> None:
        if self.cycle_time <= 0:
            raise InputError(f"A cycle of {self.name} takes no time. Give it a gap, or raise tau.")

    @property
    def name(self) -> str:
        return self.sequence.name

    @property
    def is_engineered(self) -> bool:
        """Whether the gaps were set to meet a target or to keep disorder."""
        return self.target is not None or bool(self.kept_disorder)

    @cached_property
    def cycle_time(self) -> Fraction:
        pairs, order = self.distinct_steps
        counts = np.bincount(order).tolist()
        return sum((n * pair[1] for n, pair in zip(counts, pairs, strict=True)), Fraction(0))

    @cached_property
    def distinct_steps(self) -> tuple[tuple[tuple[Step, Fraction], ...], NDArray[np.intp]]:
        """A short list of (step, duration), and for every step its index in that list."""
        steps, kinds = self.sequence.distinct_steps
        # Equal durations are nearly always one object, and identities are far quicker to compare.
        identities = np.fromiter(map(id, self.durations), np.uint64, len(kinds))
        examples = np.zeros(len(steps), dtype=np.intp)
        examples[kinds] = np.arange(len(kinds))
        if np.array_equal(identities, identities[examples][kinds]):
            return tuple(zip(steps, (self.durations[k] for k in examples), strict=True)), kinds
        return distinct(self.timed_steps(), zip(kinds.tolist(), identities.tolist(), strict=True))

    @property
    def period_cycles(self) -> int:
        """The cycles that rules are taken over: one period, or one cycle if there is none."""
        return self.sequence.cycles_per_period or 1

    @property
    def period(self) -> Fraction:
        return self.cycle_time * self.period_cycles

    def timed_steps(self) -> Iterator[tuple[Step, Fraction]]:
        return zip(self.sequence.steps, self.durations, strict=True)

    def pulse_table(self) -> tuple[TimedPulse, ...]:
        """The pulses of one cycle, timed from its start."""
        rows = []
        now = Fraction(0)
        for step, duration in self.timed_steps():
            if isinstance(step, Pulse):
                rows.append(TimedPulse(now, duration, step.angle, step.phase))
            now += duration
        return tuple(rows)

    def trajectory(self, cycles: int | None = None) -> Trajectory:
        """The steps of `cycles` cycles, by default of one period."""
        count = self.period_cycles if cycles is None else cycles
        steps = self.sequence.steps
        if count * len(steps) > 4 * MOST_STEPS:
            raise InputError(
                f"{count} cycles of {self.name} hold {count * len(steps):,} gaps and pulses, "
                f"over the limit of {4 * MOST_STEPS:,} for analysis."
            )
        turns = np.radians(
            [(float(s.angle), float(s.phase)) if isinstance(s, Pulse) else (0, 0) for s in steps]
        )
        within_cycle = self.sequence.step_rotations[:-1]
        return Trajectory(
            durations=np.tile(np.array(self.durations, dtype=float), count),
            angles=np.tile(turns[:, 0], count),
            phases=np.tile(turns[:, 1], count),
            rotations=np.concatenate(
                [within_cycle @ self.sequence.rotation_after(cycle) for cycle in range(count)]
            ),
        )

    def to_dict(self) -> dict[str, Any]:
        times = {"tau": self.tau, "t90": self.t90, "cycle": self.cycle_time, "period": self.period}
        return self.sequence.to_dict() | {f"{key}_ns": nanoseconds(t) for key, t in times.items()}

    def __repr__(self) -> str:
        times = f"τ = {format_time(self.tau)}, t90 = {format_time(self.t90)}"
        return f"<TimedSequence {self.name!r}: {times}>"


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
