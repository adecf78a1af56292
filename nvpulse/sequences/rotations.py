"""Rotations of the Bloch vector. The frame of a rotation R is its third row."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from nvpulse.sequences.steps import Direction, Pulse, Step

Matrix = NDArray[np.float64]
Orientation = tuple[Direction, Direction, Direction]
"""One of the 24 rotations that π/2 pulses reach, as exact rows."""

UPRIGHT: Orientation = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
LONGEST_PERIOD = 360


def opposite(direction: Direction) -> Direction:
    return (-direction[0], -direction[1], -direction[2])


@cache
def quarter_turn(orientation: Orientation, phase: int) -> Orientation:
    """The orientation after a π/2 pulse of phase 0, 90, 180 or 270 degrees."""
    x, y, z = orientation
    return {
        0: (x, opposite(z), y),
        90: (z, y, opposite(x)),
        180: (x, z, opposite(y)),
        270: (opposite(z), y, x),
    }[phase]


@cache
def phase_towards(orientation: Orientation, frame: Direction) -> int:
    """The phase of the π/2 pulse that leads to a perpendicular frame."""
    return next(p for p in (0, 90, 180, 270) if quarter_turn(orientation, p)[2] == frame)


def orientation_with_frame(frame: Direction) -> Orientation:
    """The simplest orientation whose frame is `frame`."""
    if frame == UPRIGHT[2]:
        return UPRIGHT
    if frame == opposite(UPRIGHT[2]):
        return quarter_turn(quarter_turn(UPRIGHT, 0), 0)
    return quarter_turn(UPRIGHT, phase_towards(UPRIGHT, frame))


@lru_cache(maxsize=4096)
def pulse_rotation(pulse: Pulse) -> Matrix:
    """What a pulse does to the Bloch vector; exact for quarter turns."""
    angle, phase = math.radians(pulse.angle % 360), math.radians(pulse.phase)
    x, y = math.cos(phase), math.sin(phase)
    cross = np.array([[0, 0, y], [0, 0, -x], [-y, x, 0]])
    rotation = np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
    if pulse.is_quarter_turns:
        rotation = rotation.round() + 0.0
    rotation.flags.writeable = False
    return rotation


def running_rotations(steps: Iterable[Step]) -> Matrix:
    """The rotation before each step and after the last, of shape (steps + 1, 3, 3)."""
    rotations = [np.eye(3)]
    for step in steps:
        last = rotations[-1]
        rotations.append(pulse_rotation(step) @ last if isinstance(step, Pulse) else last)
    return np.array(rotations)


def axis_and_angle(rotation: Matrix) -> tuple[Matrix, float]:
    """The unit axis and the angle in degrees, from 0 to 180."""
    skew = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]] / 2
    cosine = (np.trace(rotation) - 1) / 2
    angle = math.degrees(math.atan2(np.linalg.norm(skew), cosine))
    # Near 180° the skew part vanishes, so take the axis from the symmetric part.
    axis = np.linalg.eigh(rotation + rotation.T)[1][:, -1]
    lean = axis @ skew if np.linalg.norm(skew) > 1e-9 else axis[np.argmax(np.abs(axis))]
    return axis * np.sign(lean) + 0.0, angle


def order_of(rotation: Matrix) -> int | None:
    """The least power that is the identity, or None if it is over `LONGEST_PERIOD`."""
    turns = axis_and_angle(rotation)[1] / 360
    nearest = Fraction(turns).limit_denominator(LONGEST_PERIOD)
    return nearest.denominator if abs(turns - nearest) < 1e-11 else None
