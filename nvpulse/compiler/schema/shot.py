"""The `shot` table: the laser pulses, dark times and detector windows around the microwaves."""

from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from nvpulse.compiler.schema.fields import NANOSECOND, Positive
from nvpulse.files import Schema, Time, quantity
from nvpulse.units import format_time, plain_signs

_time = quantity("s").func


def _signed_time(value: Any) -> Fraction:
    if isinstance(value, str) and (text := plain_signs(value).strip()).startswith("-"):
        return -_time(text[1:])  # type: ignore[call-arg]
    return value if isinstance(value, Fraction) else _time(value)  # type: ignore[call-arg]


def _time_or_word(value: Any) -> Fraction | str:
    word = value.strip().lower() if isinstance(value, str) else None
    if value is None:
        raise ValueError("this is empty. Give a time, or the word none for no reference window.")
    return word if word in ("end", "none") else _time(value)  # type: ignore[call-arg]


class ShotTimes(Schema):
    """Laser, dark time, microwaves, dark time, laser with the detector's windows, dark time.

    Windows last for `gate`, and their starts count from the arrival of the readout's light. With
    a `polarize` of zero, the readout of the shot before polarises the spins.
    """

    polarize: Time = 3000 * NANOSECOND
    settle: Time = 1000 * NANOSECOND
    wait: Time = 500 * NANOSECOND
    readout: Annotated[Time, Positive] = 3000 * NANOSECOND
    gate: Annotated[Time, Positive] = 300 * NANOSECOND
    rest: Time = 500 * NANOSECOND
    signal_start: Annotated[Fraction, PlainValidator(_signed_time)] = Fraction(0)
    reference_start: Annotated[Fraction | Literal["end", "none"], PlainValidator(_time_or_word)] = (
        "end"
    )

    @property
    def has_reference(self) -> bool:
        return self.reference_start != "none"

    @property
    def window_starts(self) -> tuple[Fraction, ...]:
        """Of the signal window, and of the reference window if there is one."""
        if isinstance(self.reference_start, Fraction):
            return self.signal_start, self.reference_start
        return (self.signal_start, self.readout - self.gate)[: 1 + self.has_reference]

    @model_validator(mode="after")
    def _windows_fit(self) -> Self:
        signal, *reference = self.window_starts
        if self.reference_start == "end" and signal + self.gate >= reference[0]:
            raise ValueError("both gates must fit in readout. Shorten gate or lengthen readout.")
        if reference and signal + self.gate > reference[0]:
            raise ValueError(
                "the reference window must open after the signal window has closed. Raise "
                f"reference_start above {format_time(signal + self.gate)}."
            )
        for key, start in zip(
            ("signal_start", "reference_start"), self.window_starts, strict=False
        ):
            if not -self.gate < start < self.readout:
                raise ValueError(
                    f"with this {key} the window sees no light, which lasts from 0 to "
                    f"{format_time(self.readout)}. Move it, or lengthen readout."
                )
        if -signal > self.wait:
            raise ValueError(
                "the signal window would open during the microwaves. Raise wait to "
                f"{format_time(-signal)} or more."
            )
        if self.settle + self.wait == 0:
            raise ValueError("the two laser pulses would merge. Give settle or wait a length.")
        return self
