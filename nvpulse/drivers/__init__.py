"""Benches and the QCoDeS drivers of their pulse generators.

Bench files name drivers as `nvpulse.drivers.<Class>`. Each is imported on first use, so that
reading a bench needs neither QCoDeS nor a vendor's package.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nvpulse.drivers.bench import Bench, load_bench
from nvpulse.drivers.build import Build
from nvpulse.drivers.generator import Capabilities, PortProgram, PulseGenerator, Upload, Usage

if TYPE_CHECKING:
    from nvpulse.drivers.awg70000 import AWG5208, AWG70002A
    from nvpulse.drivers.rig import Rig
    from nvpulse.drivers.setup import Setup

_LAZY = {
    "AWG5014C": "awg5014",
    "AWG5208": "awg70000",
    "AWG70002A": "awg70000",
    "HDAWG": "hdawg",
    "PulseBlaster": "pulseblaster",
    "PulseStreamer": "pulsestreamer",
    "Rig": "rig",
    "Setup": "setup",
}

__all__ = [
    "AWG5208",
    "AWG70002A",
    "Bench",
    "Build",
    "Capabilities",
    "PortProgram",
    "PulseGenerator",
    "Rig",
    "Setup",
    "Upload",
    "Usage",
    "load_bench",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
