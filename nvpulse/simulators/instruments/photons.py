"""How many photons the spins send into each gate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nvpulse.simulators.executor import Scheduler
from nvpulse.simulators.optics import Readout
from nvpulse.simulators.spins import Sample
from nvpulse.simulators.spins.evolution import settled, smooth_readings
from nvpulse.simulators.spins.numerics import Numerics
from nvpulse.simulators.spins.sample import Optics
from nvpulse.types import Progress, Reals

PUMPING_TIME = 500e-9
"""Seconds of light in which the spins lose 1/e of their state."""


def mean_photons(optics: Optics, sz: Reals, windows: Reals) -> Reals:
    """In gates `windows[..., (start, stop)]` after the light comes on.

    `sz` is the 2⟨Sz⟩ that fully polarised spins would have by then.
    """
    start, stop = np.moveaxis(windows, -1, 0)
    unpumped = PUMPING_TIME * (np.exp(-start / PUMPING_TIME) - np.exp(-stop / PUMPING_TIME))
    always_dark = (1 - optics.polarization) / 2 * (stop - start)
    flipped = optics.polarization * (1 - sz) / 2 * unpumped
    return optics.count_rate * (stop - start - optics.contrast * (always_dark + flipped))


@dataclass(frozen=True)
class Diamond:
    """A sample, and how `evolve` is to simulate it."""

    sample: Sample
    seed: int = 0
    spins: int | None = None
    draws: int | None = None
    engine: str = "auto"
    scheduler: Scheduler = None
    size: int | None = None

    @property
    def numerics(self) -> Numerics:
        return Numerics(**{key: value for key, value in vars(self).items() if key != "sample"})

    def settled(self) -> "Diamond":
        """Checked, and with every default filled in."""
        return replace(self, **settled(self.sample, self.numerics).to_dict())

    def to_dict(self) -> dict[str, Any]:
        """What a stored run keeps of it."""
        return {**self.numerics.to_dict(), "sample": self.sample.to_dict()}

    def polarizations(
        self,
        readings: Sequence[Readout],
        signal: dict[str, float] | None = None,
        progress: Progress | None = None,
    ) -> Reals:
        """2⟨Sz⟩ when the light comes on, for each shot. `signal` replaces the sample's own."""
        sample = self.sample.replace(signal=signal) if signal else self.sample
        return smooth_readings(sample, [each.run for each in readings], self.numerics, progress)

    def photons(
        self,
        readings: Sequence[Readout],
        signal: dict[str, float] | None = None,
        progress: Progress | None = None,
    ) -> Reals:
        """The mean count [shot, (signal, reference)]."""
        sz = self.polarizations(readings, signal, progress)
        windows = np.array([(each.signal, each.reference or (0, 0)) for each in readings])
        return mean_photons(self.sample.optics, sz[:, None], windows.reshape(-1, 2, 2))


def emulated_diamond(sample: Sample, numerics: Numerics) -> Diamond:
    """A diamond with every default filled in, so that a stored run can repeat it."""
    return Diamond(sample, scheduler=numerics.scheduler, **numerics.to_dict()).settled()
