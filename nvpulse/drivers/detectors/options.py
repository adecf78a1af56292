"""What the `init` tables of all detectors share."""

from typing import Annotated

from pydantic import PlainValidator

from nvpulse.drivers.generator import parse_timeout
from nvpulse.files import Schema
from nvpulse.units import parse_quantity, parse_time


def measured_in(unit: str) -> PlainValidator:
    """Annotates a float, given as text with its `unit` or, from Python, as a number."""
    return PlainValidator(lambda value: float(parse_quantity(value, unit, "the value")))


Volts = Annotated[float, measured_in("V")]


class DetectorOptions(Schema):
    """A reading fails when a gate is `timeout` late. Edges may be off by a further `jitter`."""

    timeout: Annotated[float, PlainValidator(lambda value: parse_timeout(value))] = 2.0
    jitter: Annotated[float, PlainValidator(lambda value: float(parse_time(value)))] = 0.0
