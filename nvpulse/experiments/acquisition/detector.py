"""Reading a bench's detector, and turning its readings into values with error bars."""

import numpy as np
from qcodes.parameters import ParameterBase

from nvpulse.drivers import Bench, Rig
from nvpulse.errors import InputError, InstrumentError
from nvpulse.experiments.storage.table import SUMS
from nvpulse.types import Reals


class Detector:
    """The QCoDeS parameter that a bench names as its `detector`.

    Its instrument's `arm(shots, repetitions)`, if it has one, is called while the generators are
    stopped. Getting the parameter then waits for the gates and gives [shot, (signal, reference)],
    summed over the repetitions, or several such blocks. The unit "counts" marks photon counts.
    """

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self.parameter: ParameterBase = rig.parameter(require_detector(rig.bench))
        self.counts_photons = str(getattr(self.parameter, "unit", "")).lower() == "counts"

    def reseed(self, *key: int) -> None:
        """Tie a simulated detector's noise to `key`, so that a resumed run meets the same."""
        if reseed := getattr(self.parameter.root_instrument, "reseed", None):
            reseed(*key)

    def read(self, shots: int, repetitions: int) -> Reals:
        """Play the loaded program once armed, stop it, and give the `SUMS` of each shot."""
        owners = (self.parameter.instrument, self.parameter.root_instrument)
        arm = next((owner.arm for owner in owners if owner and hasattr(owner, "arm")), None)
        with self._rig.guarded("Reading the detector"):
            if arm:
                arm(shots, repetitions)
            self._rig.start()
            reading = self._get()
            self._rig.stop()
            signal, reference = np.moveaxis(self._blocks(reading, shots), -1, 0)
        terms = (np.ones_like(signal), signal, reference, signal**2, reference**2)
        return np.stack([term.sum(axis=0) for term in (*terms, signal * reference)], axis=-1)

    def _get(self) -> object:
        try:
            return self.parameter.get()
        except Exception as error:
            # QCoDeS appends "getting <name>", which would print the message as a tuple.
            error.args = tuple(each for each in error.args if not str(each).startswith("getting "))
            raise

    def _blocks(self, reading: object, shots: int) -> Reals:
        values = np.asarray(reading, dtype=float)
        is_flat = values.ndim == 1 and values.size % (2 * shots) == 0
        if not values.size or not (is_flat or values.shape[-2:] == (shots, 2)):
            raise InstrumentError(
                f"it returned shape {values.shape} for {shots} shots. It must return "
                f"({shots}, 2) or (blocks, {shots}, 2), with the signal gate before the reference"
            )
        if not np.isfinite(values).all():
            raise InstrumentError("it returned values that are not finite")
        if self.counts_photons and ((values < 0) | (values != np.rint(values))).any():
            raise InstrumentError(
                "its unit is counts, but its values are not whole numbers of photons. Return "
                "sums, or give the parameter another unit"
            )
        return values.reshape(-1, shots, 2)


def require_detector(bench: Bench) -> str:
    if bench.settings.detector is None:
        raise InputError(
            f"Bench {bench.name} names no detector. Add `detector: INSTRUMENT.PARAMETER` to its "
            "setup; docs/experiments.md says what that parameter must return."
        )
    return bench.settings.detector


def differences(sums: Reals, *, counts_photons: bool) -> tuple[Reals, Reals]:
    """For each pair of shots, the difference of signal over reference, and its variance.

    Photons are Poissonian. Anything else is judged by the scatter of its blocks, so that a single
    block has no error bar.
    """
    blocks, signal, reference, signal2, reference2, both = sums.reshape(-1, 2, len(SUMS)).T
    with np.errstate(divide="ignore", invalid="ignore"):
        if counts_photons:
            # One reference for both shots halves the variance, and the pair plays side by side.
            light = reference.mean(axis=0)
            value = (signal[0] - signal[1]) / light
            return value, signal.sum(axis=0) / light**2 + value**2 / (2 * light)
        ratio = signal / reference
        scatter = np.maximum(signal2 - 2 * ratio * both + ratio**2 * reference2, 0)
        variance = np.where(blocks > 1, scatter * blocks / (blocks - 1), np.nan) / reference**2
        return ratio[0] - ratio[1], variance.sum(axis=0)


def normalised(sums: Reals, references: int, *, counts_photons: bool) -> tuple[Reals, Reals, float]:
    """Values and standard errors, divided by the last `references` pairs' mean difference.

    The third result is that mean in units of its own error: infinite if there are no references.
    """
    value, variance = differences(sums, counts_photons=counts_photons)
    if not references:
        return _finite(value), _finite(np.sqrt(variance)), np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        contrast = value[-references:].mean()
        contrast_variance = variance[-references:].mean() / references
        scaled = value[:-references] / contrast
        error = np.sqrt(variance[:-references] + scaled**2 * contrast_variance) / abs(contrast)
        return _finite(scaled), _finite(error), float(contrast / np.sqrt(contrast_variance))


def _finite(values: Reals) -> Reals:
    return np.where(np.isfinite(values), values, np.nan)
