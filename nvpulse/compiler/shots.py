"""What the microwaves do in one shot, between the two laser pulses."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

from nvpulse.compiler.schema.shot import ShotTimes
from nvpulse.compiler.schema.wiring import Wiring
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
    """One part of a `Shot`: a cycle, played `cycles` times over as a loop of the instrument.

    Args:
        timed: The cycle: a library name, a path, a `Sequence` or a `TimedSequence`.
        cycles: How often it plays.
        is_turn: Whether it is one pulse whose only job is to take the spins to or from the z
            axis. A bench without its phase may then turn them the other way round.

    Examples:
        >>> nv.Play(nv.timed("xy8", tau="100 ns"), cycles=4).cycles
        4
    """

    timed: TimedSequence
    cycles: int = 1
    is_turn: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "timed", as_timed(self.timed))
        object.__setattr__(self, "cycles", cycle_counts([self.cycles])[0])


@dataclass(frozen=True)
class Shot:
    """What the microwaves do between the laser pulse that polarises along +z and that reading Sz.

    Args:
        parts: The `Play`s, which follow each other without a gap.
        label: What messages and pages call this shot.
        times: A stand-in for the bench's `shot` table, in this one shot.

    Examples:
        >>> flip = nv.Shot((nv.Play(nv.Sequence.from_pulses("180@+x")),), "flip")
        >>> nv.load_bench("pulseblaster").build([flip]).program.windows.shots
        1
    """

    parts: tuple[Play, ...]
    label: str = ""
    times: ShotTimes | None = None


def readout_shot(sequence: SequenceLike, cycles: int, start: str = "+x", sign: int = 1) -> Shot:
    """A shot that prepares the spins along an axis, plays a sequence, and reads that axis.

    One readout pulse both undoes the rotation that the cycles leave and turns the axis to ±z.

    Args:
        sequence: A library name, a path, a `Sequence` or a `TimedSequence`.
        cycles: How often it plays.
        start: The direction to prepare along, like "+x" or "-z".
        sign: 1 to turn that direction back to +z, or -1 to turn it to −z.

    Examples:
        >>> nv.readout_shot("xy8", 4, "y", sign=-1).label
        'start +y, 4 cycles, readout -'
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
    if not angle:
        return ()
    return (Play(_single_pulse(name, angle, phase, like.t90, like.shape), is_turn=True),)


def with_wired_phase(part: Play, wiring: Wiring) -> Play:
    """A turn that the wiring has no phase for, made about the opposite axis if that helps."""
    if not part.is_turn or wiring.can_play((pulse := part.timed.sequence.pulses[0]).phase):
        return part
    # Half a turn about any axis in the plane takes z to −z.
    angle, phase = (180, 0) if pulse.angle == 180 else (360 - pulse.angle, pulse.phase + 180)
    if not wiring.can_play(phase):
        return part
    timed = part.timed
    return replace(part, timed=_single_pulse(timed.name, angle, phase, timed.t90, timed.shape))


def playable_starts(timed: TimedSequence, counts: Iterable[int], wiring: Wiring) -> tuple[str, ...]:
    """The axes that the wiring's phases can prepare, and read after each of `counts` cycles."""
    if wiring.is_analog or len(wiring.phase_codes) == 4:
        return tuple(AXES)

    def is_playable(axis: str) -> bool:
        parts = (part for shot in polarization_shots(timed, counts, axis) for part in shot.parts)
        turns = (with_wired_phase(part, wiring) for part in parts if part.is_turn)
        return all(wiring.can_play(each.timed.sequence.pulses[0].phase) for each in turns)

    return tuple(filter(is_playable, AXES))


@lru_cache(maxsize=1024)
def _single_pulse(
    name: str, angle: float, phase: float, t90: Fraction, shape: Shape
) -> TimedSequence:
    if t90 == 0:
        raise InputError("An instrument cannot play ideal pulses. Give t90 a length, like 10ns.")
    return Sequence.from_pulses([Pulse(angle, phase)], name=name).timed(t90=t90, shape=shape)
