"""Several sequences side by side on one sample: rules, T80, sensitivity and robustness."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nvpulse.design.comparing.ranking import Merit, measure, suggested_times
from nvpulse.design.comparing.robustness import Robustness, robustness
from nvpulse.display import Plottable
from nvpulse.errors import InputError
from nvpulse.sequences import Sequence, TimedSequence, load
from nvpulse.simulators.executor import Scheduler, open_executor
from nvpulse.simulators.spins import Sample, SampleLike, load_sample
from nvpulse.units import Value

MOST_SEQUENCES = 32
_POINTS = 81

Comparable = str | Path | Sequence | TimedSequence


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Plottable):
    """One merit and one map for each sequence, in the order given. All met the same draws."""

    _view = "design.comparison"

    merits: tuple[Merit, ...]
    maps: tuple[Robustness, ...]
    sample: str
    spins: int
    seed: int

    @property
    def longest(self) -> float:
        """The longest T80 that was reached, which is the time that the windows are taken at."""
        reached = [merit.coherence.time for merit in self.merits if merit.coherence.reached]
        return max(reached, default=1000 * max(float(m.timed.period) for m in self.merits))

    def to_dict(self) -> dict[str, Any]:
        rows = []
        for merit, drift in zip(self.merits, self.maps, strict=True):
            detuning, error = drift.windows(self.longest)
            windows = {"detuning_window_hz": detuning, "rotation_error_window": error}
            rows.append({**merit.to_dict(), **windows, "drift_hz": drift.drift_hz.tolist()})
        return {
            **{key: getattr(self, key) for key in ("sample", "spins", "seed")},
            "sequences": rows,
            "window_time_ns": self.longest * 1e9,
            "detunings_hz": self.maps[0].detunings.tolist(),
            "rotation_errors": self.maps[0].rotation_errors.tolist(),
        }

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.merits)} sequences on {self.sample!r}>"


def compare(
    sequences: Comparable | Iterable[Comparable],
    sample: SampleLike = "dense-nv",
    *,
    tau: Value | None = None,
    t90: Value | None = None,
    spins: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    scheduler: Scheduler = None,
    progress: Callable[[float, float], None] | None = None,
) -> Comparison:
    """Check, simulate and map each sequence.

    A timed sequence keeps its timing. Any other runs at `tau` and `t90`, which default to its own
    times and then to those that the sample suggests. The maps span three times the sample's
    typical detuning, and eight times its rotation error.
    """
    given = [sequences] if isinstance(sequences, Comparable) else list(sequences)
    if not 1 <= len(given) <= MOST_SEQUENCES:
        raise InputError(f"Give from 1 to {MOST_SEQUENCES} sequences, not {len(given)}.")
    loaded = load_sample(sample)
    timings = [_timed(sequence, loaded, tau, t90) for sequence in given]
    span = np.linspace(-1, 1, _POINTS)
    detunings = 3 * span * (loaded.typical_disorder or 1e6)
    errors = 8 * span * (np.hypot(loaded.rotation_error, loaded.rotation_error_spread) or 0.01)
    merits = []
    with open_executor(scheduler) as executor:
        for done, timed in enumerate(timings, start=1):
            merit = measure(timed, loaded, seed=seed, spins=spins, draws=draws, scheduler=executor)
            merits.append(merit)
            if progress is not None:
                progress(done, len(timings))
    maps = tuple(robustness(timed, detunings, errors) for timed in timings)
    return Comparison(tuple(merits), maps, loaded.name, spins or loaded.default_spins, seed)


def _timed(
    given: Comparable, sample: Sample, tau: Value | None, t90: Value | None
) -> TimedSequence:
    if isinstance(given, TimedSequence):
        return given
    sequence = given if isinstance(given, Sequence) else load(given)
    return sequence.timed(*suggested_times(tau, t90, sequence, sample))
