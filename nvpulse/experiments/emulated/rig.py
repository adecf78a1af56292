"""A bench with every instrument emulated, and simulated spins behind it."""

import contextlib
import importlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nvpulse.compiler.settings import AcField, Source
from nvpulse.drivers import Bench, load_bench
from nvpulse.drivers.bench import SETUP_TYPE, Entry
from nvpulse.drivers.rig import Rig
from nvpulse.errors import InputError, InstrumentError
from nvpulse.experiments.emulated.path import calibrated_line, simulated_line
from nvpulse.simulators.instruments import Emulator
from nvpulse.simulators.instruments.photons import Diamond
from nvpulse.simulators.line import Arrival, SignalPath, transmit
from nvpulse.simulators.optics import Readout, readings
from nvpulse.types import Reals

_SOURCE, _COIL, _DETECTOR = "simulated_source", "simulated_coil", "simulated_detector"
_TYPES = {
    _SOURCE: "nvpulse.simulators.instruments.source.SimulatedSource",
    _COIL: "nvpulse.simulators.instruments.source.SimulatedCoil",
    _DETECTOR: "nvpulse.simulators.instruments.detector.SimulatedDetector",
}
_MOST_REMEMBERED = 10_000
_serial_numbers = itertools.count(1)


def make_emulator(bench: Bench, name: str, *, port: int = 0) -> Emulator:
    """The emulator, not yet open, of one of the bench's pulse generators."""
    module, _, attribute = bench.driver(name).emulator.rpartition(".")
    emulator = getattr(importlib.import_module(module), attribute)
    return emulator(bench.instruments[name].init, port=port)


class EmulatedRig(Rig):
    """The bench's own drivers, connected to emulators that it starts and stops.

    No address in the bench file is used: its other instruments are replaced by simulated ones.
    With a `diamond` it also has a detector, and a coil for test fields.
    """

    needs_owner = False
    longest_piece = math.inf

    def __init__(self, bench: str | Path | Bench, diamond: Diamond | None = None) -> None:
        real = load_bench(bench)
        self._diamond = diamond
        self._photons: dict[tuple[Any, ...], Reals] = {}
        self._stack = contextlib.ExitStack()
        self.emulators: dict[str, Emulator] = {}
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self._stack)
            for name in real.generators:
                self.emulators[name] = self._stack.enter_context(make_emulator(real, name))
            # QCoDeS names are global, and the real instruments may be open in this process.
            prefix = f"emulated{next(_serial_numbers)}_"
            super().__init__(_emulated(real, lit=diamond is not None), prefix=prefix)
            on_failure.pop_all()

    def arrival(self, line: SignalPath) -> Arrival:
        """What the emulators are playing, as it reaches the diamond through `line`."""
        return transmit({name: e.playback() for name, e in self.emulators.items()}, line)

    def lines(self) -> tuple[SignalPath, SignalPath]:
        """The path as calibrated and as simulated, at the source's present power."""
        if self.loaded is None:
            raise InstrumentError("No program is loaded.")
        source = self.instruments[_SOURCE]
        power = source.power() if source.output() else None
        program = self.loaded.program
        return calibrated_line(program, power), simulated_line(program, power)

    def readings(self, arrival: Arrival | None = None) -> list[Readout]:
        """The shots that the spins are put through now, at the source's present frequency."""
        settings = self.bench.settings
        resonance = settings.line.resonance or settings.calibration.resonance
        drive = self.instruments[_SOURCE].frequency() + float(settings.intermediate_frequency)
        return readings(arrival or self.arrival(self.lines()[1]), detuning=float(resonance) - drive)

    def close(self) -> None:
        super().close()
        self._stack.close()

    def _light(self) -> Reals:
        """What the detector sees. The spins are simulated once for each program and setting."""
        assert self._diamond is not None
        if self.loaded is None or any(each.is_quiet for each in self.emulators.values()):
            raise InstrumentError("the detector saw no gate, since nothing is playing")
        source, field = self.instruments[_SOURCE], self._test_field()
        if field and self._diamond.sample.signal:
            raise InputError("the sample has a [signal] of its own. Remove it to use a test field")
        key = (
            self.loaded.name,
            source.frequency(),
            source.power(),
            source.output(),
            *field.values(),
        )
        if key not in self._photons:
            if len(self._photons) >= _MOST_REMEMBERED:
                self._photons.popitem()
            self._photons[key] = self._diamond.photons(self.readings(), field)
        return self._photons[key]

    def _test_field(self) -> dict[str, float]:
        """Empty while the coil is off."""
        coil = self.instruments.get(_COIL)
        if coil is None or not coil.amplitude():
            return {}
        return {name: float(coil.parameters[name]()) for name in AcField.model_fields}

    def _extra_init(self, name: str) -> Mapping[str, Any]:
        if name == _DETECTOR and self._diamond:
            return {"light": self._light, "seed": self._diamond.seed}
        return self.emulators[name].connection if name in self.emulators else {}


def _emulated(bench: Bench, *, lit: bool) -> Bench:
    """The same bench with nothing in it that leads to a real instrument."""
    instruments = {
        name: entry.model_copy(update={"address": None, "port": None})
        for name, entry in bench.instruments.items()
        if name in bench.generators or entry.type == SETUP_TYPE
    }
    instruments |= {name: Entry(type=path) for name, path in _TYPES.items()}
    coil = AcField(**{key: f"{_COIL}.{key}" for key in AcField.model_fields})
    simulated = {
        "source": Source(**{key: f"{_SOURCE}.{key}" for key in ("frequency", "power", "output")}),
        "detector": f"{_DETECTOR}.counts" if lit else None,
        "test_field": coil if lit else None,
    }
    settings = bench.settings.model_copy(update=simulated)
    return replace(bench, settings=settings, instruments=instruments)
