"""A shipped detector in an emulated run: its real driver once, and then the same statistics."""

from typing import Any

import numpy as np

from nvpulse.drivers import GatedDetector, Gates
from nvpulse.drivers.detectors.limits import known_class
from nvpulse.drivers.generator import Init
from nvpulse.errors import Violation
from nvpulse.simulators.instruments.inputs import DetectorEmulator
from nvpulse.types import Reals

_REHEARSED_PASSES = 2


class ShortcutDetector(GatedDetector):
    """The class named `driver`, opened with `options` on its `emulator`.

    Hours of gates cannot go through the driver one by one. So the driver reads the first passes of
    each new pattern of gates, with all its checks, and the sums are then drawn in one step.
    """

    is_instant = True

    def __init__(
        self, name: str, *, driver: str, options: Init, emulator: DetectorEmulator, seed: int
    ) -> None:
        self._emulator, self._seed = emulator, seed
        self._rehearsed: set[tuple[bytes, float]] = set()
        self._card = _driver(driver)(f"{name}_card", **{**options, **emulator.connection})
        self.unit = self._card.unit
        self.reseed()
        super().__init__(name, {"driver": driver, "options": options}, self._card.options)

    @classmethod
    def violations(cls, name: str, gates: Gates, init: Init) -> list[Violation]:
        return _driver(init["driver"]).violations(name, gates, init["options"])

    def reseed(self, *key: int) -> None:
        """Make noise and drift from here on depend on the seed and `key` alone."""
        self._random = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def get_idn(self) -> dict[str, str | None]:
        return self._card.get_idn()

    def close(self) -> None:
        card = getattr(self, "_card", None)
        super().close()
        if card:
            card.close()

    def _arm(self, gates: Gates, repetitions: int) -> None:
        if _pattern(gates) not in self._rehearsed:
            self._card.expect(gates, _REHEARSED_PASSES)

    def _fetch(self, gates: Gates, first: int, most: int, seconds: float) -> Reals:
        # Asked here first, so that the spins are simulated where Ctrl-C and errors are seen.
        scene, sums = self._emulator.inputs.scene(), self._armed_sums()
        if _pattern(gates) not in self._rehearsed:
            while not self._card.wait():
                pass
            self._rehearsed.add(_pattern(gates))
        options = self._card.options
        edge = int(options.times_closing) if self.unit == "V" else None
        drawn = self._emulator.draw_sums(scene, sums.sizes, self._random, edge=edge)
        sums.fill(drawn - getattr(options, "dark", 0) * np.array(sums.sizes)[:, None])
        return np.empty(0)

    def _disarm(self) -> None:
        self._card.disarm()


def _driver(path: str) -> Any:
    return known_class(path)


def _pattern(gates: Gates) -> tuple[bytes, float]:
    return gates.times.tobytes(), gates.duration
