"""What the spins are asked to do: a start, a microwave drive with loops, and a reading."""

from dataclasses import dataclass

Vector = tuple[float, float, float]
UP: Vector = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Segment:
    """A constant drive that turns a resonant spin by `angle` about the axis at `phase`.

    Seconds and radians. Angle 0 is a gap, and duration 0 an ideal pulse.
    """

    duration: float
    angle: float = 0.0
    phase: float = 0.0


@dataclass(frozen=True)
class Loop:
    """`body`, `count` times over. Loops may nest."""

    body: "Drive"
    count: int


Drive = tuple[Segment | Loop, ...]


@dataclass(frozen=True)
class Run:
    """Every spin starts along `start`; after `drive`, 2⟨S⟩ per spin is read along `read`.

    `detuning` in Hz adds to every spin's field, on top of the sample's own.
    """

    drive: Drive
    start: Vector = UP
    read: Vector = UP
    detuning: float = 0.0
