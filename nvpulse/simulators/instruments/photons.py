"""How many photons the spins send into each gate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nvpulse.simulators.executor import Scheduler
from nvpulse.simulators.optics import Readout
from nvpulse.simulators.spins import Sample, evolve
from nvpulse.simulators.spins.engines.choice import configure
from nvpulse.simulators.spins.sample import Optics
from nvpulse.simulators.spins.smoothing import smoothed
from nvpulse.types import Reals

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

    def settled(self) -> "Diamond":
        """Checked, and with every default filled in."""
        idle = evolve(
            self.sample, [], engine=self.engine, seed=self.seed, spins=self.spins, draws=self.draws
        )
        return replace(self, spins=idle.spins, draws=idle.draws, engine=idle.engine)

    def photons(self, readings: Sequence[Readout], signal: dict[str, float] | None = None) -> Reals:
        """The mean count [shot, (signal, reference)]. `signal` replaces the sample's own."""
        sample = self.sample.replace(signal=signal) if signal else self.sample
        size = configure(sample, self.engine, self.seed, self.spins, self.draws)
        sz = evolve(
            smoothed(sample, size.spins, size.draws),
            [reading.run for reading in readings],
            engine=self.engine,
            seed=self.seed,
            spins=self.spins,
            draws=self.draws,
            scheduler=self.scheduler,
        ).mean
        windows = np.array([(each.signal, each.reference or (0, 0)) for each in readings])
        return mean_photons(self.sample.optics, sz[:, None], windows.reshape(-1, 2, 2))
