"""The `init` tables of NI cards, and what each family of cards can take."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from nvpulse.drivers.detectors.gates import Gates
from nvpulse.drivers.detectors.options import DetectorOptions, Volts, measured_in
from nvpulse.errors import Violation, quote
from nvpulse.units import format_quantity, format_time

TIMEBASE = 20e6
"""Of the counter that times the gates. M Series and X Series cards both have this one."""
FASTEST_PHOTONS = 25e6
"""Above it a counter synchronises differently (X Series manual, 7-47)."""
_SHORTEST_LEVEL = 50e-9
_ROUNDING = 1 - 1e-9


@dataclass(frozen=True)
class CardFamily:
    """Samples a second on one analog channel; values a second from a counter, and its FIFO."""

    sample_rate: float
    gate_rate: float
    fifo: int
    is_multiplexed: bool = True


# Analog rates of the X Series are from its manual, table 4-5. The others are unconfirmed.
_FAMILIES = {
    "621[26]": CardFamily(400e3, 2e6, 1023),
    "621.": CardFamily(250e3, 2e6, 1023),
    "622.": CardFamily(250e3, 380e3, 2),
    "625.": CardFamily(1.25e6, 380e3, 2),
    "628.": CardFamily(625e3, 380e3, 2),
    "632.": CardFamily(250e3, 2e6, 127),
    "634[69]": CardFamily(500e3, 2e6, 127, is_multiplexed=False),
    "634.": CardFamily(500e3, 2e6, 127),
    "635[68]": CardFamily(1.25e6, 2e6, 127, is_multiplexed=False),
    "635.": CardFamily(1.25e6, 2e6, 127),
    "636[68]": CardFamily(2e6, 2e6, 127, is_multiplexed=False),
    "636.": CardFamily(2e6, 2e6, 127),
}


def _named(prefix: str, example: str) -> AfterValidator:
    def check(text: str) -> str:
        if not (match := re.fullmatch(f"{prefix}([0-9]{{1,3}})", text.strip(), re.IGNORECASE)):
            raise ValueError(f"write it like {example}, without the device, not {quote(text)}.")
        return f"{prefix}{int(match[1])}"

    return AfterValidator(check)


Terminal = Annotated[str, _named("PFI", "PFI0")]
Counter = Annotated[str, _named("ctr", "ctr0")]


class CardOptions(DetectorOptions):
    model: Annotated[str, Field(coerce_numbers_to_str=True)]
    gate: Terminal
    sync: Terminal | None = None
    timer: Counter = "ctr1"
    gate_rate: Annotated[float, measured_in("Hz")] | None = None

    @property
    def number(self) -> str:
        """Like 6363, whatever the bus."""
        found = re.search("[0-9]{4}", self.model)
        return found[0] if found else ""

    @property
    def family(self) -> CardFamily:
        return next(each for key, each in _FAMILIES.items() if re.fullmatch(key, self.number))

    @property
    def times_closing(self) -> bool:
        """Whether a gate's value is complete at its closing edge, rather than its opening one."""
        return True

    def violations(self, name: str, gates: Gates) -> list[Violation]:
        found = gates.violations(name, shortest=_SHORTEST_LEVEL, has_sync=self.sync is not None)
        rate, depth = self.gate_rate or self.family.gate_rate, self.family.fifo
        spacings = gates.spacings(closing=self.times_closing)
        elapsed = np.cumsum(np.resize(spacings, gates.count + depth))
        # The FIFO bridges a burst of close gates, as long as the burst is no longer than it.
        closest = float((elapsed[depth:] - elapsed[:-depth]).min()) / depth
        if closest * rate < _ROUNDING:
            problem = (
                f"gates come every {format_time(closest, 3)}, and the counters of a {self.model} "
                f"pass on one value in {format_time(1 / rate, 3)}"
            )
            remedy = "Lengthen shot.rest, or set init.gate_rate if your card is faster"
            found.append(Violation(name, "gate rate", problem, remedy))
        return found

    @model_validator(mode="after")
    def _is_a_card(self) -> Self:
        if not any(re.fullmatch(key, self.number) for key in _FAMILIES):
            raise ValueError(
                f"model {quote(self.model)} is none of NI's 621x, 622x, 625x, 628x and 632x to "
                "636x. Name it as NI MAX does, like PCIe-6363."
            )
        if self.gate_rate is not None and self.gate_rate <= 0:
            raise ValueError("gate_rate must be above zero.")
        used = [each for _, each in self if isinstance(each, str) and each[:3] in ("PFI", "ctr")]
        if shared := [each for each in used if used.count(each) > 1]:
            raise ValueError(f"{shared[0]} is used twice.")
        return self


class CounterOptions(CardOptions):
    photons: Terminal
    counter: Counter = "ctr0"


class AnalogOptions(CardOptions):
    channel: Annotated[str, _named("ai", "ai0")] = "ai0"
    terminals: Literal["rse", "nrse", "diff"] = "rse"
    range: Volts = 10.0
    edge: Literal["opening", "closing"] = "opening"
    dark: Volts = 0.0

    @property
    def times_closing(self) -> bool:
        return self.edge == "closing"

    def violations(self, name: str, gates: Gates) -> list[Violation]:
        found = super().violations(name, gates)
        closest = float(gates.spacings(closing=self.times_closing).min())
        if closest * (rate := self.family.sample_rate) < _ROUNDING:
            problem = (
                f"two gates are {format_time(closest, 4)} apart, and a {self.model} takes "
                f"{format_quantity(rate, 'S/s')}"
            )
            remedy = (
                f"Put {format_time(1 / rate, 4)} or more between them, with shot.readout, "
                "shot.reference_start or shot.rest"
            )
            found.append(Violation(name, "sample rate", problem, remedy))
        return found

    @model_validator(mode="after")
    def _is_in_range(self) -> Self:
        if not 0 < self.range <= 10:
            raise ValueError("range must be above 0 V and at most 10 V.")
        if abs(self.dark) >= self.range:
            raise ValueError("dark must lie within the range.")
        return self
