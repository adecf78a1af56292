"""How many photons the spins send into each gate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nvpulse.simulators.executor import Scheduler
from nvpulse.simulators.optics import Reading
from nvpulse.simulators.spins import Sample, evolve
from nvpulse.simulators.spins.draws import Reals
from nvpulse.simulators.spins.sample import Optics

PUMPING_TIME = 500e-9
"""Seconds of light in which the spins lose 1/e of their state."""
_FEWEST_TO_CENTRE = 32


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

    def photons(self, readings: Sequence[Reading], signal: dict[str, float] | None = None) -> Reals:
        """The mean count [shot, (signal, reference)]. `signal` replaces the sample's own."""
        sz = evolve(
            self._centred.replace(signal=signal) if signal else self._centred,
            [reading.run for reading in readings],
            engine=self.engine,
            seed=self.seed,
            spins=self.spins,
            draws=self.draws,
            scheduler=self.scheduler,
        ).mean
        windows = np.array([(each.signal, each.reference or (0, 0)) for each in readings])
        return mean_photons(self.sample.optics, sz[:, None], windows.reshape(-1, 2, 2))

    @cached_property
    def _centred(self) -> Sample:
        """Without the chance mean of a few draws, which a calibration would take for real."""
        sample, size = self.sample, self.settled()
        if (size.draws or 0) < _FEWEST_TO_CENTRE:
            return sample
        detuning, error = [], []
        for start in range(0, size.draws or 0, step := max(2**16 // (size.spins or 1) ** 2, 1)):
            indices = range(start, min(start + step, size.draws or 0))
            draws = sample.draw(indices, spins=size.spins, seed=self.seed)
            detuning.append(draws.fields.mean(axis=1) - np.mean(sample.fields or 0.0))
            error.append(draws.rotation_errors)
        # A Lorentzian has no mean.
        middle = np.mean if sample.disorder_shape == "gaussian" else np.median
        return sample.model_copy(
            update={
                "detuning": 2 * sample.detuning - float(middle(np.concatenate(detuning))),
                "rotation_error": 2 * sample.rotation_error - float(np.concatenate(error).mean()),
            }
        )
