"""What a bench file describes, and all that can be done with it before connecting."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field

from nvpulse.compiler import GridTiming, Program, Settings, Shot, on_grid, readout_shot
from nvpulse.display import Displayable
from nvpulse.drivers.beside import importing_beside
from nvpulse.drivers.build import Build, Device, build, halved
from nvpulse.drivers.detectors.limits import detector_violations
from nvpulse.drivers.generator import PulseGenerator
from nvpulse.errors import InputError, Violation, quote, suggest
from nvpulse.files import Schema
from nvpulse.sequences import SequenceLike, Shape, TimedSequence, as_timed

SETUP_TYPE = "nvpulse.drivers.Setup"


class Entry(Schema):
    """One instrument of a Station file."""

    type: Annotated[str, Field(pattern=r"^\w+(\.\w+)+$")]
    address: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    port: int | None = None
    enable_forced_reconnect: bool | None = None
    init: dict[str, Any] = Field(default_factory=dict)
    parameters: dict[str, Any] | None = None
    add_parameters: dict[str, Any] | None = None


@dataclass(frozen=True, repr=False)
class BenchFile(Displayable):
    """A `Bench` without `connect`: what a `Rig` needs to know of it."""

    _view = "instruments.bench"

    path: Path
    settings: Settings
    instruments: Mapping[str, Entry]

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def shape(self) -> Shape:
        return self.settings.shape.to_shape()

    @property
    def generators(self) -> tuple[str, ...]:
        """The instruments that play pulses, in starting order: the master comes last."""
        wiring = self.settings.wiring
        return tuple(dict.fromkeys((wiring.microwave_instrument, wiring.master)))

    def safe_high(self, name: str) -> frozenset[str]:
        """The ports of the pulse generator `name` that are active low, and so must rest high."""
        return self.settings.wiring.safe_high(name)

    def on_grid(self, sequence: SequenceLike) -> GridTiming:
        """A cycle as this bench plays it, and what was rounded."""
        return on_grid(as_timed(sequence, shape=self.shape), self.settings)

    def build(self, shots: Iterable[Shot]) -> Build:
        """One upload for each instrument, or a `LimitError` with every limit that is broken."""
        return build(tuple(shots), self.settings, self._devices(), self._detector_violations)

    def build_in_batches(self, shots: Iterable[Shot], *, together: int = 1) -> tuple[Build, ...]:
        """As few builds as memory allows, in order. Each `together` shots stay in one."""
        return tuple(built for _, built in halved(tuple(shots), self.build, together))

    def require_playable(self, timed: TimedSequence) -> None:
        """Raise `LimitError` unless the bench can loop this cycle."""
        self.build([readout_shot(timed, 4 * timed.period_cycles)])

    def with_addresses(self, addresses: str | Iterable[str]) -> Self:
        """A copy of the bench with other addresses.

        Args:
            addresses: Each as `INSTRUMENT=ADDRESS`, or bare for a lone pulse generator.
        """
        instruments = dict(self.instruments)
        for text in [addresses] if isinstance(addresses, str) else addresses:
            name, separator, address = text.partition("=")
            if not separator and len(self.generators) == 1:
                name, address = self.generators[0], text
            if name not in instruments or not address:
                raise InputError(
                    f"Address {quote(text)}: write INSTRUMENT=ADDRESS. {suggest(name, instruments)}"
                )
            instruments[name] = instruments[name].model_copy(update={"address": address})
        return replace(self, instruments=instruments)

    def require_addresses(self, names: Iterable[str] | None = None) -> None:
        """Raise `InputError` unless each of `names`, by default the `generators`, has one."""
        for name in self.generators if names is None else names:
            entry = self.instruments[name]
            if entry.address is None and "address" not in entry.init:
                raise InputError(
                    f"Bench {self.name}: {name} has no address. Add `address:` to your own copy "
                    f"of the bench file (`nvpulse init` writes one), or give --address {name}=..."
                )

    def driver(self, name: str) -> type[PulseGenerator]:
        """The class of one of the `generators`."""
        path = self.instruments[name].type
        module, _, attribute = path.rpartition(".")
        try:
            with importing_beside(self.path, path):
                driver = getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError) as error:
            raise InputError(f"{self.path}, {name}.type: cannot import {path}: {error}.") from error
        if not (isinstance(driver, type) and issubclass(driver, PulseGenerator)):
            raise InputError(
                f"{self.path}, {name}.type: {path} is not one of nvpulse's pulse generators. "
                "Use a driver like nvpulse.drivers.AWG70002A."
            )
        return driver

    def _devices(self) -> dict[str, Device]:
        return {
            name: Device(self.driver(name), self.instruments[name].init) for name in self.generators
        }

    def _detector_violations(self, program: Program) -> list[Violation]:
        if self.settings.detector is None:
            return []
        name = self.settings.detector.partition(".")[0]
        entry = self.instruments[name]
        return detector_violations(program, name, entry.type, entry.init)

    def __repr__(self) -> str:
        return f"<Bench {self.name!r}>"


def references(settings: Settings) -> dict[str, str]:
    """Every port and parameter that the settings name, by key."""
    wiring = settings.wiring
    named = {wiring.key(role): wire.port for role, wire in wiring.wires.items()}
    if settings.source:
        named |= {f"source.{key}": path for key, path in settings.source.paths.items()}
    named |= {f"test_field.{key}": path for key, path in settings.test_field or ()}
    return named | ({"detector": settings.detector} if settings.detector else {})
