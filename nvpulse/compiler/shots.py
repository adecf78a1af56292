"""What the microwaves do in one shot, between the two laser pulses."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from nvpulse.compiler.schema.shot import ShotTimes
from nvpulse.errors import InputError, quote, suggest
from nvpulse.sequences import (
    AXES,
    Pulse,
    Sequence,
    SequenceLike,
    Shape,
    TimedSequence,
    as_timed,
    cycle_counts,
)

MOST_SHOTS = 120_000
_STARTS = tuple(sign + axis for axis in AXES for sign in "+-")


@dataclass(frozen=True)
class Play:
    """A cycle, `cycles` times over."""

    timed: TimedSequence
    cycles: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "timed", as_timed(self.timed))
        object.__setattr__(self, "cycles", cycle_counts([self.cycles])[0])


@dataclass(frozen=True)
class Shot:
    """The laser polarises along +z, `parts` play back to back, and the laser reads Sz.

    `times`, if given, stand in for the bench's `shot` table in this one shot.
    """

    parts: tuple[Play, ...]
    label: str = ""
    times: ShotTimes | None = None


def readout_shot(sequence: SequenceLike, cycles: int, start: str = "+x", sign: int = 1) -> Shot:
    """Prepare along `start`, play `cycles`, and read along `sign` × `start`.

    One readout pulse both undoes the rotation that the cycles leave and turns the axis to ±z.
    """
    written = start.strip().lower()
    written = written if written[:1] in "+-" else "+" + written
    if written not in _STARTS:
        raise InputError(f"Cannot prepare along {quote(start)}. {suggest(start, _STARTS)}")
    if sign not in (1, -1):
        raise InputError(f"The readout sign is 1 or -1, not {quote(sign)}.")
    timed, (count,) = as_timed(sequence), cycle_counts(cycles)
    axis, side = AXES.index(written[1]), 1 if written[0] == "+" else -1
    first = side * timed.sequence.rotation_after(0)[:, axis]
    last = sign * side * timed.sequence.rotation_after(count)[:, axis]
    parts = (
        *turn(timed, first, name="preparation"),
        Play(timed, count),
        *turn(timed, last, name="readout", back=True),
    )
    played = "1 cycle" if count == 1 else f"{count} cycles"
    return Shot(parts, f"start {written}, {played}, readout {'+' if sign > 0 else '-'}")


def polarization_shots(
    timed: TimedSequence, cycles: int | Iterable[int], starts: Iterable[str] = AXES
) -> tuple[Shot, ...]:
    """For each cycle count, for each start, the shots with readout sign + and −."""
    is_list = isinstance(starts, str) and not starts.isalpha()  # "+x,-z", but not "xyz"
    axes = tuple(str(starts).split(",") if is_list else starts)
    counts = cycle_counts(cycles)
    if (shots := 2 * len(counts) * len(axes)) > MOST_SHOTS:
        raise InputError(
            f"{len(counts):,} cycle counts make {shots:,} shots, over the limit of {MOST_SHOTS:,}. "
            f"Give at most {MOST_SHOTS // (2 * len(axes)):,} counts."
        )
    return tuple(
        readout_shot(timed, count, axis, sign)
        for count in counts
        for axis in axes
        for sign in (1, -1)
    )


def turn(
    like: TimedSequence, direction: Iterable[float], *, name: str, back: bool = False
) -> tuple[Play, ...]:
    """The pulse from +z to `direction` (or `back`), as fast as `like`'s. None is needed for +z."""
    x, y, z = (round(float(component), 12) + 0.0 for component in direction)
    angle = round(math.degrees(math.atan2(math.hypot(x, y), z)), 9)
    phase = round(math.degrees(math.atan2(y, x)), 9) + (-90 if back else 90)
    return (Play(_single_pulse(name, angle, phase, like.t90, like.shape)),) if angle else ()


@lru_cache(maxsize=1024)
def _single_pulse(
    name: str, angle: float, phase: float, t90: Fraction, shape: Shape
) -> TimedSequence:
    if t90 == 0:
        raise InputError("An instrument cannot play ideal pulses. Give t90 a length, like 10ns.")
    return Sequence.from_pulses([Pulse(angle, phase)], name=name).timed(t90=t90, shape=shape)
