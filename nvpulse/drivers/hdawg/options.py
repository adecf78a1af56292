"""What a bench file says about an HDAWG: its address and its `init` table."""

import re
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt

from nvpulse.drivers.expected import Expected, neutral, read_stated
from nvpulse.drivers.generator import Init, parse_timeout
from nvpulse.errors import InputError, quote
from nvpulse.files import Schema, quantity, validate

GRANULE = 16
RANGES = tuple(Fraction(tenths, 10) for tenths in (2, 4, 6, 8, 10, 20, 30, 40, 50))
"""Of the amplified path, in volts peak to peak into 50 Ω."""

_DELAY_STEP = 78e-12  # seconds, as the node list gives it for the Mark outputs
_NOT_OPTIONS = ("address", "connection", "label", "metadata")
_ADDRESS = re.compile(r"(dev[0-9]{1,8})@([a-z0-9._-]+)(?::([0-9]{1,5}))?", re.IGNORECASE)


def _is_a_range(volts: Fraction) -> Fraction:
    if volts not in RANGES:
        nearest = min(RANGES, key=lambda each: abs(each - volts))
        raise ValueError(f"the HDAWG has no such range. The nearest is {float(nearest):g} V.")
    return volts


def _is_a_threshold(volts: Fraction) -> Fraction:
    if not 0 < volts <= 5:
        raise ValueError("must be above 0 V and at most 5 V.")
    return volts


class HDAWGLimits(Schema):
    """Of each core. Nothing shorter than `gapless_samples` is played, so the sequencer keeps up."""

    gapless_samples: int = Field(default=128, ge=32, le=4096, multiple_of=GRANULE)
    waveforms: int = Field(default=1024, ge=1, le=16000)
    memory_samples: PositiveInt = 2**26
    split_zeros: bool = False


class HDAWGOptions(Schema):
    model: Literal["HDAWG4", "HDAWG8"] = "HDAWG8"
    output_range: Annotated[Fraction, quantity("V"), AfterValidator(_is_a_range)] | None = None
    trigger_input: int = Field(1, ge=1, le=8)
    trigger_level: Annotated[Fraction, quantity("V"), AfterValidator(_is_a_threshold)] = Fraction(1)
    interface: Literal["1GbE", "USB"] | None = None
    timeout: Annotated[float, BeforeValidator(lambda value: parse_timeout(value))] = 30
    limits: HDAWGLimits = HDAWGLimits()
    settings: dict[str, Any] = Field(default_factory=dict)

    @property
    def channels(self) -> int:
        return int(self.model[-1])

    @property
    def ranges(self) -> tuple[Fraction, ...]:
        return (self.output_range,) if self.output_range else RANGES


def lab_settings(waves: Iterable[int], marks: Iterable[int]) -> Iterator[Expected]:
    """The nodes that are the lab's to choose, for channels that count from 0."""
    for channel in waves:
        yield neutral(f"sigouts/{channel}/filter")
        yield neutral(f"sigouts/{channel}/delay", 0, _DELAY_STEP)
        yield neutral(f"sigouts/{channel}/precompensation/enable")
        yield neutral(f"awgs/{channel // 2}/outputs/{channel % 2}/amplitude", 1, 1e-4)
    for channel in marks:
        yield neutral(f"triggers/out/{channel}/delay", 0, _DELAY_STEP)


def read_options(init: Init) -> HDAWGOptions:
    table = {key: value for key, value in init.items() if key not in _NOT_OPTIONS}
    options = validate(HDAWGOptions, table, "init")
    if options.trigger_input > options.channels:
        raise InputError(f"init, trigger_input: an {options.model} has Trig 1 to 4.")
    channels = range(options.channels)
    stated = read_stated(options.settings, lab_settings(channels, channels))
    return options.model_copy(update={"settings": stated})


class Address(NamedTuple):
    serial: str
    host: str
    port: int


def read_address(text: str) -> Address:
    found = _ADDRESS.fullmatch(str(text).strip())
    if not found or not 0 < (port := int(found[3] or 8004)) < 2**16:
        raise InputError(
            f"Address {quote(text)}: write the HDAWG's serial and the host of its data server, "
            "as SERIAL@HOST or SERIAL@HOST:PORT, like dev8123@localhost."
        )
    return Address(found[1].lower(), found[2], port)
