"""A bench file: a QCoDeS Station file with one `Setup` entry."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from nvpulse.compiler import GridTiming, Settings, Shot, on_grid, readout_shot
from nvpulse.display import Displayable
from nvpulse.drivers.build import Build, Device, build, build_in_batches
from nvpulse.drivers.generator import PulseGenerator
from nvpulse.errors import InputError, quote, suggest
from nvpulse.files import Schema, locate, read_yaml, validate
from nvpulse.sequences import SequenceLike, Shape, TimedSequence, as_timed

if TYPE_CHECKING:
    from nvpulse.drivers.rig import Rig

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


class _StationFile(Schema):
    instruments: dict[Annotated[str, Field(pattern=r"^[A-Za-z]\w*$")], Entry]


@dataclass(frozen=True, repr=False)
class Bench(Displayable):
    """The instruments of a lab and how they are wired. Nothing is contacted before `connect`."""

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

    def on_grid(self, sequence: SequenceLike) -> GridTiming:
        """A cycle as this bench plays it, and what was rounded."""
        return on_grid(as_timed(sequence, shape=self.shape), self.settings)

    def build(self, shots: Iterable[Shot]) -> Build:
        """One upload for each instrument, or a `LimitError` with every limit that is broken."""
        return build(tuple(shots), self.settings, self._devices())

    def build_in_batches(self, shots: Iterable[Shot], *, together: int = 1) -> tuple[Build, ...]:
        """As few builds as memory allows, in order. Each `together` shots stay in one."""
        return build_in_batches(tuple(shots), self.settings, self._devices(), together)

    def require_playable(self, timed: TimedSequence) -> None:
        """Raise `LimitError` unless the bench can loop this cycle."""
        self.build([readout_shot(timed, 4 * timed.period_cycles)])

    def with_addresses(self, addresses: str | Iterable[str]) -> "Bench":
        """With addresses set, each as `INSTRUMENT=ADDRESS`, or bare for a lone pulse generator."""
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

    def require_addresses(self) -> None:
        for name in self.generators:
            entry = self.instruments[name]
            if entry.address is None and "address" not in entry.init:
                raise InputError(
                    f"Bench {self.name}: {name} has no address. Add `address:` to your own copy "
                    f"of the bench file (`nvpulse init` writes one), or give --address {name}=..."
                )

    def connect(self) -> "Rig":
        """Open the real instruments. Use it in a `with` block."""
        from nvpulse.drivers.rig import Rig

        self.require_addresses()
        return Rig(self)

    def driver(self, name: str) -> type[PulseGenerator]:
        """The class of one of the `generators`."""
        path = self.instruments[name].type
        module, _, attribute = path.rpartition(".")
        try:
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

    def __repr__(self) -> str:
        return f"<Bench {self.name!r}>"


def load_bench(bench: "str | Path | Bench" = "awg70002a") -> Bench:
    """A built-in bench by name, or a bench file."""
    if isinstance(bench, Bench):
        return bench
    path = locate("bench", bench)
    instruments = validate(_StationFile, read_yaml(path), path).instruments
    setups = [name for name, entry in instruments.items() if entry.type == SETUP_TYPE]
    if len(setups) != 1:
        raise InputError(
            f"{path} needs exactly one instrument of type {SETUP_TYPE}, which holds the wiring. "
            "`nvpulse init` writes a bench file to start from."
        )
    place = f"{path}, {setups[0]}.init"
    settings = validate(Settings, instruments[setups[0]].init, place)
    for key, reference in references(settings).items():
        name = reference.partition(".")[0]
        if name not in instruments:
            raise InputError(
                f"{place}, {key}: there is no instrument {name!r}. {suggest(name, instruments)}"
            )
    return Bench(path, settings, instruments)


def references(settings: Settings) -> dict[str, str]:
    """Every port and parameter that the settings name, by key."""
    named = {f"wiring.{role}": wire.port for role, wire in settings.wiring.wires.items()}
    for table in ("source", "test_field"):
        named |= {f"{table}.{key}": path for key, path in getattr(settings, table) or () if path}
    return named | ({"detector": settings.detector} if settings.detector else {})
