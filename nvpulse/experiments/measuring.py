"""One measurement from start to end: validate, acquire, store."""

import contextlib
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

from nvpulse.drivers import Bench, Build, Rig
from nvpulse.errors import CheckError, InputError, quote
from nvpulse.experiments.acquisition.averaging import Between, Tally, readings, require_conditions
from nvpulse.experiments.acquisition.batches import Batch, make_batches
from nvpulse.experiments.acquisition.detector import Detector
from nvpulse.experiments.acquisition.plan import Plan
from nvpulse.experiments.result import Result
from nvpulse.experiments.storage.database import StoredRun, open_database, run_to_resume
from nvpulse.experiments.storage.record import Record, encoded
from nvpulse.experiments.upload import objections
from nvpulse.sequences import to_toml
from nvpulse.types import Progress

_log = logging.getLogger("nvpulse")


@dataclass(frozen=True)
class Options:
    """How any protocol is acquired.

    Each of the `averages` plays every shot `repetitions` times (by default, as the bench says).
    `db` names the QCoDeS database; without one nothing is stored. `resume` is true for the newest
    unfinished run there, or a run's id. `between` is called between two readings of the detector,
    and `points_per_upload` limits the points in one. `force` overrules a failed rule or dry run.
    """

    averages: int = 4
    repetitions: int | None = None
    db: str | Path | None = None
    resume: bool | int = False
    between: Between | None = None
    points_per_upload: int | None = None
    force: bool = False
    progress: Progress | None = None

    def __post_init__(self) -> None:
        for name, most in (
            ("averages", 10**6),
            ("repetitions", 10**12),
            ("points_per_upload", 10**6),
        ):
            count = getattr(self, name)
            if count is None and name != "averages":
                continue
            if not isinstance(count, Integral) or not 1 <= int(count) <= most:
                raise InputError(
                    f"{name}: {quote(count)} is not a whole number from 1 to {most:,}."
                )
            object.__setattr__(self, name, int(count))
        if self.resume and self.db is None:
            raise InputError("Only a stored run can be resumed. Name its database with db=.")


@dataclass(frozen=True)
class Site:
    """An open `rig`, the `bench` as its file has it, and what is simulated, if anything."""

    rig: Rig
    bench: Bench
    simulation: Mapping[str, Any] | None = None


def measure(
    site: Site, protocol: str, plan: Plan, options: Options, *, repeatable: bool = True
) -> Result:
    """Nothing is uploaded before every point has passed. Simulated noise depends on the seed and
    the plan alone if the measurement is `repeatable`."""
    counts_photons = Detector(site.rig).counts_photons
    batches = make_batches(plan, site.bench, options.points_per_upload)
    require_conditions(site.rig, batches)
    trials = make_batches(plan.trial[0], site.bench) if plan.trial else ()
    objected = _objections(site, plan, (*batches, *trials), options.force)
    record = _record(site, protocol, plan, batches, options, counts_photons, objected)
    tally = Tally(plan.layout, batches, counts_photons=counts_photons)
    with contextlib.ExitStack() as stack:
        run = None
        if options.db is not None:
            connection = stack.enter_context(open_database(options.db, create=not options.resume))
            run = _open_run(connection, site, record, tally, options.resume)
        _acquire(site.rig, tally, run, record, options, repeatable)
        problems = record.problems + tally.problems()
        if plan.trial:
            trial = Tally(plan.trial[0].layout, trials, counts_photons=counts_photons)
            _acquire(site.rig, trial, None, record, replace(options, progress=None), repeatable)
            problems += plan.trial[1](trial.data())
        record = replace(record, problems=problems)
        if run and not run.dataset.completed:
            run.finish(record.problems)
    return Result(
        tally.data(),
        record,
        run.run_id if run else None,
        None if options.db is None else Path(options.db).absolute(),
        _played=(plan, batches, site.bench),
    )


def _open_run(connection: Any, site: Site, record: Record, tally: Tally, resume: int) -> StoredRun:
    if not resume:
        return StoredRun.create(
            connection, record, tally.layout, site.rig.station.snapshot(update=False)
        )
    run = run_to_resume(connection, record, None if resume is True else resume)
    for sums in run.readings():
        tally.add(sums)
    return run


def _acquire(
    rig: Rig,
    tally: Tally,
    run: StoredRun | None,
    record: Record,
    options: Options,
    repeatable: bool,
) -> None:
    progress = options.progress or (lambda done, total: None)
    numbers = range(tally.readings, options.averages * len(tally.batches))
    progress(numbers.start, numbers.stop)
    taken = readings(
        rig,
        tally.batches,
        numbers,
        record.repetitions,
        between=options.between,
        repeatable=repeatable,
    )
    try:
        with contextlib.closing(taken):
            for number, sums in enumerate(taken, numbers.start):
                index = tally.add(sums)
                if run:
                    run.add_reading(number, sums, tally.batches[index].points, tally.values(index))
                progress(number + 1, numbers.stop)
    except BaseException:
        if run:
            _log.warning(
                "Run %d of %s keeps what was measured. Add --resume to carry on.",
                run.run_id,
                options.db,
            )
        raise


def _builds(batches: tuple[Batch, ...]) -> list[Build]:
    return list({batch.build.name: batch.build for batch in batches}.values())


def _objections(site: Site, plan: Plan, batches: tuple[Batch, ...], force: bool) -> list[str]:
    """On hardware they stop the run. An emulated one goes on, to show what a failed rule does."""
    if site.simulation is not None:
        failed = (rule for report in plan.rules for rule in report.rules.values() if rule.failed)
        return list(dict.fromkeys(rule.problem for rule in failed))
    found = objections(site.bench, _builds(batches), plan.rules)
    if found and not force:
        raise CheckError("\n".join(["Nothing was uploaded.", *found, "--force measures anyway."]))
    return found


def _record(
    site: Site,
    protocol: str,
    plan: Plan,
    batches: tuple[Batch, ...],
    options: Options,
    counts_photons: bool,
    problems: list[str],
) -> Record:
    builds = _builds(batches)
    overruled = [f"Overruled: {problem}" for problem in problems if options.force]
    notes = chain(plan.notes, *(r.notes for r in plan.rules), *(build.notes for build in builds))
    rounded = chain(*(t.roundings for t in plan.timings), *(b.program.roundings for b in builds))
    repetitions = options.repetitions or site.bench.settings.repetitions
    simulation = dict(site.simulation or {})
    content = {
        "version": version("nvpulse"),
        "protocol": protocol,
        "sequence": _sequence_text(plan),
        "settings": encoded(plan.settings),
        "facts": plan.facts,
        "bench_name": site.bench.name,
        "bench": {k: e.model_dump(exclude_none=True) for k, e in site.bench.instruments.items()},
        "programs": [batch.build.name for batch in batches],
        "uploads": [build.to_dict() for build in builds],
        "rules": [report.to_dict() for report in plan.rules],
        "rounding": list(dict.fromkeys(map(str, (*plan.roundings, *rounded)))),
        "notes": list(dict.fromkeys((*notes, *overruled))),
        "problems": [] if options.force else problems,
        "forced": bool(overruled),
        "averages": options.averages,
        "repetitions": repetitions,
        "points_per_upload": options.points_per_upload,
        "playing_time": options.averages * repetitions * sum(batch.seconds for batch in batches),
        "counts_photons": counts_photons,
        "seed": simulation.pop("seed", None),
        "simulation": simulation or None,
    }
    # As it will read back, so that a resumed run compares equal.
    return Record(**json.loads(json.dumps(content, default=str)))


def _sequence_text(plan: Plan) -> str:
    if (timed := plan.settings.get("sequence")) is None:
        return ""
    try:
        return to_toml(replace(timed.sequence, tau=timed.tau, t90=timed.t90))
    except InputError:
        return str(timed.sequence.to_pulse_text())
