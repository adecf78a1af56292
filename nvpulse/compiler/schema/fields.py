"""The kinds of value that several tables of a bench file share."""

from fractions import Fraction
from typing import Annotated

from pydantic import AfterValidator

from nvpulse.files import Time, quantity

NANOSECOND = Fraction(1, 10**9)


def _positive(value: Fraction) -> Fraction:
    if value <= 0:
        raise ValueError("must be more than zero.")
    return value


def _short(value: Fraction) -> Fraction:
    if value > 100_000 * NANOSECOND:
        raise ValueError("must be at most 100 µs.")
    return value


Positive = AfterValidator(_positive)
Volts = Annotated[Fraction, quantity("V")]
Power = Annotated[Fraction, quantity("dBm")]
Latency = Annotated[Time, AfterValidator(_short)]
