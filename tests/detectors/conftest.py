import contextlib
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

from nvpulse import drivers
from nvpulse.drivers import Gates
from nvpulse.simulators.instruments.inputs import Inputs, Scene
from nvpulse.simulators.instruments.light import Amplifier, Light
from nvpulse.simulators.instruments.nidaq import NiCardEmulator
from nvpulse.simulators.instruments.timetagger import TimeTaggerEmulator

US = 1e-6
INITS = {
    "NICounter": {"model": "PCIe-6363", "photons": "PFI8", "gate": "PFI14", "sync": "PFI12"},
    "NIAnalog": {"model": "PCIe-6363", "gate": "PFI0", "sync": "PFI1", "range": "5 V"},
    "TimeTagger": {"model": "Ultra", "photons": 1, "gate": 2, "sync": 3},
}
_numbers = itertools.count()


@dataclass
class Desk:
    """A detector on its emulator, with a made-up pulse generator that `is_playing` or not."""

    gates: Gates
    light: Light
    emulator: Any = None
    detector: Any = None
    is_playing: bool = False

    def read(self, repetitions, blocks=1):
        self.detector.expect(self.gates, repetitions, blocks)
        self.is_playing = True
        try:
            return self.detector.gates()
        finally:
            self.is_playing = False


@pytest.fixture(params=list(INITS))
def kind(request):
    return request.param


@pytest.fixture
def desk():
    """Three shots of unlike length, whose spins are bright, half flipped and flipped."""

    def make(kind, *, windows=2, rate=1e7, inverted=(), cabling=None, inputs=None, **changes):
        init = {k: v for k, v in (INITS[kind] | changes).items() if v is not None}
        ons = np.array([2, 10, 19]) * US
        starts = ons[:, None] + np.array([0.2, 2.6][:windows]) * US
        times = np.stack([starts, starts + 0.3 * US], axis=-1)
        pulses = np.stack([ons, ons + 3 * US], axis=-1)
        light = Light(pulses, np.array([0, 0.25, 0.5]), 1.0, rate, 24 * US)
        scene = Scene(times.reshape(-1, 2), np.array([[0.5, 0.6]]) * US, light)
        made = Desk(Gates(times, 24 * US, 0.5 * US, 1, frozenset(inverted), 9 * US), light)
        cables = {"amplifier": Amplifier(1, 0, 1e5, 5e6, 2e-3), "active_low": frozenset(inverted)}
        given = Inputs(lambda: made.is_playing, lambda: scene, **(cables | (inputs or {})))
        emulator = TimeTaggerEmulator if kind == "TimeTagger" else NiCardEmulator
        made.emulator = stack.enter_context(emulator(init | (cabling or {}), given, seed=1))
        name = f"detector{next(_numbers)}"
        made.detector = getattr(drivers, kind)(name, **init, **made.emulator.connection)
        stack.callback(made.detector.close)
        return made

    with contextlib.ExitStack() as stack:
        yield make
