"""Light level and contrast over a run's time, thinned to what a screen can show."""

import math
from typing import Any

import numpy as np

from nvpulse.experiments.storage.stored_run import StoredRun
from nvpulse.experiments.storage.table import listed
from nvpulse.types import Reals

MOST_BINS = 150
_COLUMNS = ("step", "time", "light", "contrast", "contrast_error")


class History:
    """A run's log, of which only the new rows are read each time."""

    def __init__(self) -> None:
        self._rows = np.empty((0, len(_COLUMNS)))

    def extend(self, run: StoredRun) -> None:
        after = int(self._rows[-1, 0]) if len(self._rows) else 0
        if new := list(run.log(*_COLUMNS, after=after)):
            self._rows = np.vstack([self._rows, np.array(new, dtype=float)])

    def binned(self) -> dict[str, Any]:
        """Means of neighbouring pieces. The light's extremes are kept, so a brief loss shows."""
        if not len(self._rows):
            return {}
        _, time, light, contrast, error = self._rows.T
        starts = _bin_starts(time)
        with np.errstate(invalid="ignore", divide="ignore"):
            counted = np.add.reduceat(np.isfinite(error), starts, dtype=float)
            series = {
                "time": _means(time, starts),
                "light": _means(light, starts),
                "least_light": np.fmin.reduceat(light, starts),
                "most_light": np.fmax.reduceat(light, starts),
                "contrast": _means(contrast, starts),
                "contrast_error": np.sqrt(_means(error**2, starts) / counted),
            }
        return {name: listed(values) for name, values in series.items()} | {"last": time[-1]}


def _bin_starts(time: Reals) -> Any:
    """Bins of equal counts, none of which spans one of the longest pauses."""
    regular = np.arange(0, len(time), math.ceil(len(time) / MOST_BINS))
    pauses = np.flatnonzero(np.diff(time) > np.ptp(time) / 20) + 1
    return np.union1d(regular, pauses)


def _means(values: Reals, starts: Any) -> Reals:
    counts = np.add.reduceat(np.isfinite(values), starts, dtype=float)
    return np.asarray(np.add.reduceat(np.nan_to_num(values), starts) / counts)
