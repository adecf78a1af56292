"""A simulated gated photon counter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import Instrument

from nvpulse.errors import InstrumentError
from nvpulse.types import Reals

_LARGEST_POISSON_MEAN = 1e18


class SimulatedDetector(Instrument):
    """`light()` gives the mean photons [shot, (signal, reference)] of what is playing."""

    is_instant = True
    """A reading of any length is drawn in one step, so it need not be cut into short calls."""

    def __init__(
        self, name: str, *, light: Callable[[], Reals], seed: int = 0, **kwargs: Any
    ) -> None:
        super().__init__(name, **kwargs)
        self._light, self._seed = light, seed
        self._armed: tuple[int, int] | None = None
        self.reseed()
        self.counts = self.add_parameter(
            "counts", unit="counts", get_cmd=self._count, snapshot_get=False, snapshot_value=False
        )

    def reseed(self, *key: int) -> None:
        """Make the shot noise from here on depend on the seed and `key` alone."""
        self._random = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def arm(self, shots: int, repetitions: int) -> None:
        """Count from the next gate on, until each of `shots` has come `repetitions` times."""
        self._armed = shots, repetitions

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "nvpulse", "model": "SimulatedDetector", "serial": None, "firmware": None}

    def _count(self) -> NDArray[np.int64]:
        if self._armed is None:
            raise InstrumentError("the detector was read without being armed")
        (shots, repetitions), self._armed = self._armed, None
        light = self._light()
        if len(light) != shots:
            raise InstrumentError(f"the detector was armed for {shots} shots, and saw {len(light)}")
        if light.max() * repetitions > _LARGEST_POISSON_MEAN:
            raise InstrumentError("the detector's counters overflowed. Use fewer repetitions")
        return self._random.poisson(light * repetitions)
