"""A simulated gated photon counter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import Instrument

from nvpulse.errors import InstrumentError
from nvpulse.simulators.instruments.inputs import poisson
from nvpulse.types import Reals


class SimulatedDetector(Instrument):
    """`light()` gives the mean photons [shot, window] of what is playing.

    The laser's power differs from one reading to the next by the share `drift`.
    """

    is_instant = True
    """A reading of any length is drawn in one step, so it need not be cut into short calls."""

    def __init__(
        self,
        name: str,
        *,
        light: Callable[[], Reals],
        seed: int = 0,
        drift: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(name, **kwargs)
        self._light, self._seed, self._drift = light, seed, drift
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
        power = max(self._random.normal(1, self._drift), 0) if self._drift else 1
        return poisson(light * power * repetitions, self._random)
