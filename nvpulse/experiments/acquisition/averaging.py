"""Interleaved averaging: every batch once, then every batch again."""

import contextlib
import hashlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np

from nvpulse.drivers import Rig
from nvpulse.errors import InputError
from nvpulse.experiments.acquisition.batches import Batch
from nvpulse.experiments.acquisition.detector import Detector, normalised
from nvpulse.experiments.acquisition.plan import Conditions
from nvpulse.experiments.storage.table import AVERAGES, SUMS, Data
from nvpulse.types import Reals

LEAST_CONTRAST = 5
"""In standard errors. Dividing by a less certain contrast gives numbers without meaning."""


@dataclass(frozen=True)
class Pause:
    """What a `between` hook is told: the outputs are off, and `points` come next in `average`.

    Both count from 0. The hook may use the rig freely; the next program is loaded afterwards.
    """

    rig: Rig
    average: int
    points: range


Between = Callable[[Pause], object]


class Tally:
    """The sums so far of every batch, and the values that they give."""

    def __init__(self, layout: Data, batches: tuple[Batch, ...], *, counts_photons: bool) -> None:
        self.layout, self.batches = layout, batches
        self._counts_photons = counts_photons
        self._sums = [np.zeros((batch.shots, len(SUMS))) for batch in batches]
        self._averages = [0] * len(batches)

    @property
    def readings(self) -> int:
        return sum(self._averages)

    def add(self, sums: Reals) -> int:
        """Add the next reading, and say which batch it belongs to."""
        index = self.readings % len(self.batches)
        self._sums[index] += sums
        self._averages[index] += 1
        return index

    def values(self, index: int) -> dict[str, Reals]:
        """Everything measured of one batch's points, by name."""
        value, error, _ = self._normalised(index)
        points, channels = len(self.batches[index].points), self.layout.channels
        found = {AVERAGES.name: np.full(points, float(self._averages[index]))}
        for column, channel in enumerate(channels):
            found[channel.name] = value[column :: len(channels)]
            found[channel.error.name] = error[column :: len(channels)]
        return found

    def data(self) -> Data:
        parts = [self.values(index) for index in range(min(self.readings, len(self.batches)))]
        return self.layout.with_values(
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        )

    def problems(self) -> list[str]:
        """Why the values cannot be trusted, if so."""
        results = [self._normalised(index) for index in range(len(self.batches))]
        if any(np.isnan(value).any() for value, _, _ in results):
            return ["A gate saw no light. Check the detector and the delays, or repeat more often."]
        if (least := np.min([contrast for _, _, contrast in results])) < LEAST_CONTRAST:
            return [
                f"The bright reference exceeds the dark one by only {least:.1f} standard errors, "
                "so the values are not reliable. Run odmr and rabi first, or average more."
            ]
        return []

    def _normalised(self, index: int) -> tuple[Reals, Reals, float]:
        references = self.batches[index].references
        return normalised(self._sums[index], references, counts_photons=self._counts_photons)


def readings(
    rig: Rig,
    batches: tuple[Batch, ...],
    numbers: range,
    repetitions: int,
    *,
    between: Between | None = None,
    repeatable: bool = True,
) -> Generator[Reals, None, None]:
    """The sums of each reading in `numbers`, which count through the batches over and over.

    The outputs are off whenever this yields, and when it ends in any way.
    """
    detector = Detector(rig)
    with _test_field_off_after(rig, any(batch.conditions.test_field for batch in batches)):
        for number in numbers:
            average, index = divmod(number, len(batches))
            batch = batches[index]
            if between and number != numbers[0]:
                _call_hook(between, Pause(rig, average, batch.points))
            # A hook may have changed the instruments; loading asks them what they hold.
            if between or number == numbers[0] or rig.loaded is not batch.build:
                rig.load(batch.build)
            _set_conditions(rig, batch.conditions)
            if repeatable:
                program = hashlib.sha256(batch.build.name.encode()).digest()
                detector.reseed(int.from_bytes(program[:4]), index, average)
            yield detector.read(batch.shots, repetitions)


def require_conditions(rig: Rig, batches: tuple[Batch, ...]) -> None:
    """Refuse, before anything is uploaded, what the instruments cannot be set to."""
    settings = rig.bench.settings
    for batch in batches:
        wanted = {}
        if batch.conditions.frequency is not None:
            if settings.source is None:
                raise InputError(
                    f"Bench {rig.bench.name} names no `source`, so it cannot be tuned."
                )
            carrier = batch.conditions.frequency - float(settings.intermediate_frequency)
            wanted[settings.source.frequency] = carrier
        if batch.conditions.test_field and settings.test_field is None:
            raise InputError(
                f"Bench {rig.bench.name} names no `test_field`. Add the parameters that set its "
                "frequency, amplitude and phase; docs/experiments.md has an example."
            )
        wanted |= {getattr(settings.test_field, k): v for k, v in batch.conditions.test_field}
        for path, value in wanted.items():
            parameter = rig.parameter(path)
            try:
                parameter.validate(value)
            except (TypeError, ValueError) as error:
                raise InputError(f"{path} cannot be set for every point: {error}") from error


def _call_hook(between: Between, pause: Pause) -> None:
    with pause.rig.guarded("The hook between points"):
        between(pause)
        pause.rig.stop()


def _set_conditions(rig: Rig, conditions: Conditions) -> None:
    if conditions.frequency is not None:
        rig.tune(conditions.frequency)
    with rig.guarded("Setting the test field"):
        for key, value in conditions.test_field:
            rig.parameter(getattr(rig.bench.settings.test_field, key)).set(value)


@contextlib.contextmanager
def _test_field_off_after(rig: Rig, is_used: bool) -> Iterator[None]:
    try:
        yield
    finally:
        if is_used and (field := rig.bench.settings.test_field):
            with rig.guarded("Switching the test field off"):
                rig.parameter(field.amplitude).set(0.0)
