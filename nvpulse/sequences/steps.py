"""The three things a cycle is made of: gaps, pulses and toggling frames."""

from dataclasses import dataclass
from fractions import Fraction

from nvpulse.errors import InputError
from nvpulse.units import Value, exact, format_exact

AXES = "xyz"
PHASE_NAMES = {0: "+x", 90: "+y", 180: "-x", 270: "-y"}
LARGEST_ANGLE = 360_000
LONGEST_GAP = 10**9

Direction = tuple[int, int, int]


@dataclass(frozen=True, init=False)
class Gap:
    """Free evolution for `length` × τ."""

    length: Fraction

    def __init__(self, length: Value = 1) -> None:
        object.__setattr__(self, "length", exact(length, "gap"))
        if not 0 < self.length <= LONGEST_GAP:
            raise InputError(f"A gap must last more than 0 and at most {LONGEST_GAP:,} τ.")

    def __str__(self) -> str:
        return "tau" + _times(self.length)


@dataclass(frozen=True, init=False)
class Pulse:
    """The rotation exp(−i·angle·(cos(phase)·Sx + sin(phase)·Sy)), in degrees."""

    angle: Fraction
    phase: Fraction

    def __init__(self, angle: Value, phase: Value = 0) -> None:
        object.__setattr__(self, "angle", exact(angle, "angle"))
        object.__setattr__(self, "phase", exact(phase, "phase") % 360)
        if not 0 < self.angle <= LARGEST_ANGLE:
            raise InputError(
                f"A pulse's angle must be above 0° and at most {LARGEST_ANGLE:,}°. "
                "To turn the other way, add 180° to its phase."
            )

    @property
    def is_quarter_turns(self) -> bool:
        """Whether this is a whole number of π/2 pulses about ±x or ±y."""
        return all(a.denominator == 1 and a.numerator % 90 == 0 for a in (self.angle, self.phase))

    def __str__(self) -> str:
        named = self.phase.denominator == 1 and PHASE_NAMES.get(self.phase.numerator)
        return f"{format_exact(self.angle)}@{named or format_exact(self.phase)}"


Step = Gap | Pulse


@dataclass(frozen=True)
class Frame:
    """Sz lies along `sign` × `axis` (0, 1, 2 for x, y, z) for `length` × τ, which may be zero."""

    axis: int
    sign: int
    length: Fraction = Fraction(1)

    @classmethod
    def along(cls, direction: Direction, length: Fraction = Fraction(1)) -> "Frame":
        axis = next(index for index, component in enumerate(direction) if component)
        return cls(axis, direction[axis], length)

    @property
    def direction(self) -> Direction:
        return (
            self.sign * (self.axis == 0),
            self.sign * (self.axis == 1),
            self.sign * (self.axis == 2),
        )

    @property
    def label(self) -> str:
        return ("+" if self.sign > 0 else "-") + AXES[self.axis]

    def __str__(self) -> str:
        return self.label + _times(self.length) if self.length else f"({self.label})"


def _times(length: Fraction) -> str:
    return "" if length == 1 else f"*{format_exact(length)}"
