"""A bench with every instrument emulated, and simulated spins behind it."""

import contextlib
import importlib
import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nvpulse.compiler.settings import Source
from nvpulse.drivers import Bench, load_bench
from nvpulse.drivers.bench import SETUP_TYPE, Entry
from nvpulse.drivers.rig import Rig
from nvpulse.errors import InstrumentError
from nvpulse.experiments.path import calibrated_line, simulated_line
from nvpulse.simulators.instruments import Emulator
from nvpulse.simulators.line import Arrival, Line, transmit
from nvpulse.simulators.optics import Reading, readings

_SOURCE = "simulated_source"
_SOURCE_TYPE = "nvpulse.simulators.instruments.source.SimulatedSource"
_serial_numbers = itertools.count(1)


def make_emulator(bench: Bench, name: str, *, port: int = 0) -> Emulator:
    """The emulator, not yet open, of one of the bench's pulse generators."""
    module, _, attribute = bench.driver(name).emulator.rpartition(".")
    emulator = getattr(importlib.import_module(module), attribute)
    return emulator(bench.instruments[name].init, port=port)


class EmulatedRig(Rig):
    """The bench's own drivers, connected to emulators that it starts and stops.

    No address in the bench file is used: its other instruments are replaced by simulated ones.
    """

    def __init__(self, bench: str | Path | Bench) -> None:
        real = load_bench(bench)
        self._stack = contextlib.ExitStack()
        self.emulators: dict[str, Emulator] = {}
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self._stack)
            for name in real.generators:
                self.emulators[name] = self._stack.enter_context(make_emulator(real, name))
            # QCoDeS names are global, and the real instruments may be open in this process.
            super().__init__(_emulated(real), prefix=f"emulated{next(_serial_numbers)}_")
            on_failure.pop_all()

    def arrival(self, line: Line) -> Arrival:
        """What the emulators are playing, as it reaches the diamond through `line`."""
        return transmit({name: e.playback() for name, e in self.emulators.items()}, line)

    def lines(self) -> tuple[Line, Line]:
        """The path as calibrated and as simulated, at the source's present power."""
        if self.loaded is None:
            raise InstrumentError("No program is loaded.")
        source = self.instruments[_SOURCE]
        power = source.power() if source.output() else None
        program = self.loaded.program
        return calibrated_line(program, power), simulated_line(program, power)

    def readings(self, arrival: Arrival | None = None) -> list[Reading]:
        """The shots that the spins are put through now, at the source's present frequency."""
        settings = self.bench.settings
        resonance = settings.line.resonance or settings.calibration.resonance
        drive = self.instruments[_SOURCE].frequency() + float(settings.intermediate_frequency)
        return readings(arrival or self.arrival(self.lines()[1]), detuning=float(resonance) - drive)

    def close(self) -> None:
        super().close()
        self._stack.close()

    def _extra_init(self, name: str) -> Mapping[str, Any]:
        return self.emulators[name].connection if name in self.emulators else {}


def _emulated(bench: Bench) -> Bench:
    """The same bench with nothing in it that leads to a real instrument."""
    instruments = {
        name: entry.model_copy(update={"address": None, "port": None})
        for name, entry in bench.instruments.items()
        if name in bench.generators or entry.type == SETUP_TYPE
    }
    instruments[_SOURCE] = Entry(type=_SOURCE_TYPE)
    source = Source(**{key: f"{_SOURCE}.{key}" for key in ("frequency", "power", "output")})
    settings = bench.settings.model_copy(update={"source": source, "detector": None})
    return replace(bench, settings=settings, instruments=instruments)
