"""A measurement, with its fit and everything known about how it was made."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from nvpulse.display import Plottable
from nvpulse.drivers import Bench
from nvpulse.drivers.calibration import save_calibration
from nvpulse.errors import CheckError, InputError
from nvpulse.experiments import export
from nvpulse.experiments.acquisition.batches import Batch, make_batches
from nvpulse.experiments.acquisition.plan import Plan
from nvpulse.experiments.analysis.fitting import Fit, FitFailure
from nvpulse.experiments.compilation import Compiled
from nvpulse.experiments.protocols import PROTOCOLS
from nvpulse.experiments.protocols.sweep import DecayRates, decay_rates
from nvpulse.experiments.storage.database import find_run, open_database
from nvpulse.experiments.storage.record import Record, decoded
from nvpulse.experiments.storage.table import Data, Quantity, listed
from nvpulse.types import Reals

DEFAULT_DATABASE = "nvpulse.db"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Plottable):
    """`result[name]` is short for `result.data[name]`.

    `stored` is what the dataset holds, and `data` has what a protocol derives from it as well.
    `prediction` is set by `predict`.
    """

    _view = "measurements.measurement"

    stored: Data
    record: Record
    run_id: int | None = None
    db: Path | None = None
    prediction: Data | None = None
    _played: tuple[Plan, tuple[Batch, ...], Bench] | None = None

    def __getitem__(self, name: str) -> Reals:
        return self.data[name]

    @cached_property
    def data(self) -> Data:
        return PROTOCOLS[self.record.protocol].derive(self.stored)

    @property
    def sequence_name(self) -> str:
        return str(self.record.settings.get("sequence", {}).get("name", ""))

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        """The name, label and unit of everything in `data`."""
        data = self.data
        return tuple(
            dict.fromkeys((*data.axes, *data.columns, *data.measured, *self.stored.measured))
        )

    @property
    def is_complete(self) -> bool:
        return bool((self["averages"] == self.record.averages).all())

    @cached_property
    def fit(self) -> Fit | None:
        """None for a sweep, which has `rates`."""
        analyse = PROTOCOLS[self.record.protocol].fit
        facts = {**self.record.facts, "repetitions": self.record.repetitions}
        try:
            return analyse(self.data, facts) if analyse else None
        except FitFailure as failure:
            return Fit(problem=str(failure))

    @cached_property
    def rates(self) -> DecayRates | None:
        """The decay rates of a sweep over cycles."""
        return decay_rates(self.data) if self.record.protocol == "sweep" else None

    @cached_property
    def played(self) -> tuple[Plan, tuple[Batch, ...], Bench]:
        """The plan, its uploads and the bench. For a run that was read back they are made anew."""
        if self._played:
            return self._played
        bench = self.record.load_bench()
        plan = PROTOCOLS[self.record.protocol].plan(bench, **decoded(self.record.settings))
        return plan, make_batches(plan, bench, self.record.points_per_upload), bench

    @property
    def compiled(self) -> tuple[Compiled, ...]:
        """For each timing of the sequence, in the order of the grid: its rounding, its rules and
        the builds that play it. Empty for a protocol without a sequence."""
        plan, batches, bench = self.played
        each = len(plan.points) // (len(plan.rules) or 1)
        found = []
        for index, (timing, rules) in enumerate(zip(plan.timings, plan.rules, strict=False)):
            first, stop = index * each, (index + 1) * each
            own = [b.build for b in batches if b.points.start < stop and first < b.points.stop]
            builds = tuple({id(build): build for build in own}.values())
            found.append(Compiled(timing, rules, bench, builds))
        return tuple(found)

    @property
    def problems(self) -> tuple[str, ...]:
        """Failed rules, references without contrast, and a failed fit."""
        failed = (f"The fit failed: {self.fit.problem}",) if self.fit and self.fit.problem else ()
        return (*self.record.problems, *failed)

    @property
    def passed(self) -> bool:
        return not self.problems

    def save_calibration(self) -> dict[str, str]:
        """Write what the fit measured into the bench file, and give the keys that were set."""
        if self._played is None:
            raise InputError("Only a run that has just been measured can be saved. Repeat it.")
        if self.problems:
            raise CheckError("\n".join(["Nothing was saved.", *self.problems]))
        if not (self.fit and self.fit.calibration):
            raise InputError(
                f"{self.record.protocol} calibrates nothing. Use odmr, rabi, ramsey or pulse-error."
            )
        is_emulated = self.record.simulation is not None
        return save_calibration(self._played[2], self.fit.calibration, pin_line=is_emulated)

    def to_xarray(self) -> Any:
        return export.to_xarray(self)

    def export(self, path: str | Path) -> Path:
        """Write a netCDF (.nc) or CSV (.csv) file."""
        return export.export(self, path)

    def to_dict(self) -> dict[str, Any]:
        record, data = self.record, self.data
        kept = ("protocol", "averages", "repetitions", "seed", "uploads", "rounding", "notes")
        content = {
            "passed": self.passed,
            "problems": list(self.problems),
            "run_id": self.run_id,
            "db": self.db and str(self.db),
            "complete": self.is_complete,
            "sequence": self.sequence_name or None,
            "bench": record.bench_name,
            "hardware": record.simulation is None,
            "sample": record.simulation and record.simulation["sample"]["name"],
            "playing_time_s": record.playing_time,
            **{key: getattr(record, key) for key in kept},
            "axes": [axis.name for axis in data.axes],
            "units": {q.name: q.unit for q in self.quantities},
            "data": data.to_dict(),
            **(self.fit.to_dict() if self.fit else self._sweep_keys()),
        }
        return content | ({"prediction": self.prediction.to_dict()} if self.prediction else {})

    def _sweep_keys(self) -> dict[str, Any]:
        """λ once for each timing, whatever the number of cycle counts."""
        data = self.data
        first = (..., 0) if data.axes[-1].name == "cycles" else (...,)
        achieved = data["lambda_achieved"][first].ravel()
        is_asked = "lambda_requested" in data.arrays
        requested = data.on_grid("lambda_requested")[first].ravel() if is_asked else None
        return {
            "lambda_requested": [None] * len(achieved) if requested is None else listed(requested),
            "lambda_achieved": listed(achieved),
            "cycles": list(self.record.settings["cycles"]),
            "polarization": {a: listed(data[f"polarization_{a}"]) for a in "xyz"},
            "error": {a: listed(data.error(f"polarization_{a}")) for a in "xyz"},
            "decay_rate": self.rates and self.rates.to_dict(),
        }

    def __repr__(self) -> str:
        stored = f", run {self.run_id} of {self.db}" if self.db else ""
        points = f"{self.data.size} point{'s' * (self.data.size != 1)}"
        return f"<Result of {self.record.protocol}: {points}{stored}>"


def load_run(run_id: int | None = None, db: str | Path = DEFAULT_DATABASE) -> Result:
    """A stored run, finished or not. Without `run_id`, the newest."""
    with open_database(db) as connection:
        run = find_run(connection, run_id)
        if run.record.protocol not in PROTOCOLS:
            raise InputError(f"Run {run.run_id} is of a newer protocol. Upgrade nvpulse.")
        return Result(run.data(), run.record, run.run_id, Path(db).absolute())


def load_readings(run_id: int | None = None, db: str | Path = DEFAULT_DATABASE) -> list[Reals]:
    """The detector's raw sums [shot, (signal, reference)], one array for each time it was read."""
    with open_database(db) as connection:
        return [sums[:, 1:3] for sums in find_run(connection, run_id).readings()]
