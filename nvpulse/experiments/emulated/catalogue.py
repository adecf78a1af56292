"""Which of a bench's instruments have an emulator, and making those emulators."""

import importlib
from typing import Any

from nvpulse.drivers.bench_file import BenchFile
from nvpulse.drivers.detectors.limits import known_class
from nvpulse.simulators.instruments import Emulator
from nvpulse.simulators.instruments.inputs import DetectorEmulator, Inputs
from nvpulse.simulators.instruments.srs import SrsEmulator


def make_emulator(bench: BenchFile, name: str, *, port: int = 0) -> Emulator:
    """The emulator, not yet open, of one of the bench's pulse generators."""
    return _imported(bench.driver(name).emulator)(bench.instruments[name].init, port=port)


def emulated_detector(bench: BenchFile) -> str | None:
    """The name of the bench's detector, if it is one of ours."""
    name, _, parameter = (bench.settings.detector or "").partition(".")
    return name if parameter == "gates" and _shipped(bench, name) else None


def emulated_source(bench: BenchFile) -> str | None:
    """The name of the bench's source, if it is one of ours and no other instrument shares in it."""
    source = bench.settings.source
    names = {path.partition(".")[0] for path in source.paths.values()} if source else set()
    name = names.pop() if len(names) == 1 else None
    return name if name and hasattr(_shipped(bench, name), "highest_frequency") else None


def make_detector(bench: BenchFile, name: str, inputs: Inputs, seed: int) -> DetectorEmulator:
    driver, init = _shipped(bench, name), bench.instruments[name].init
    driver.check_options(name, init)
    return _imported(driver.emulator)(init, inputs, seed=seed)


def make_source(bench: BenchFile, name: str) -> SrsEmulator:
    return SrsEmulator({"model": _shipped(bench, name).model})


def carrier(bench: BenchFile, source: SrsEmulator) -> tuple[float, float | None]:
    """The frequency and power that reach the spins. In the wrong mode, no power does."""
    stated = (bench.settings.source and bench.settings.source.require) or {}
    is_iq = any(path.endswith(".modulation") and value == "iq" for path, value in stated.items())
    is_usable = source.modulation == ("iq" if is_iq else "off")
    return source.frequency, source.power if is_usable else None


def _shipped(bench: BenchFile, name: str) -> Any:
    path = bench.instruments[name].type
    driver = known_class(path) if path.startswith("nvpulse.drivers.") else None
    return driver if getattr(driver, "emulator", None) else None


def _imported(path: str) -> Any:
    module, _, attribute = path.rpartition(".")
    return getattr(importlib.import_module(module), attribute)
