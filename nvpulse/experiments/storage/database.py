"""Runs in a QCoDeS database.

A run is a standard dataset with one row for each point, which holds the average so far. The
readings behind it are in the table `nvpulse_readings`. Both change in one transaction, so a kill
at any moment leaves a run that can be read and resumed.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np
from qcodes.dataset import (
    InterDependencies_,
    ParamSpec,
    connect,
    load_by_id,
    load_or_create_experiment,
    new_data_set,
)

from nvpulse.errors import InputError
from nvpulse.experiments.storage.record import FIELDS, FORMAT, Record
from nvpulse.experiments.storage.table import SUMS, Data, Quantity, listed
from nvpulse.types import Reals

IN_MEMORY = ":memory:"
_SQLITE_HEADER = b"SQLite format 3\0"
_GROUPS = ("axes", "channels", "columns")
_CREATE_READINGS = """CREATE TABLE IF NOT EXISTS nvpulse_readings (
    guid TEXT, number INTEGER, sums BLOB, PRIMARY KEY (guid, number))"""


class StoredRun:
    """One stored run, while its database is open."""

    def __init__(self, connection: Any, run_id: int) -> None:
        self._connection, self.run_id = connection, run_id
        self.dataset = cast(Any, load_by_id(run_id, conn=connection))
        # Asked now, since QCoDeS runs no query inside another's transaction.
        self._guid, self._table = self.dataset.guid, self.dataset.table_name
        metadata = self.dataset.metadata
        if "nvpulse_format" not in metadata:
            raise InputError(f"Run {run_id} was not made by nvpulse. Use QCoDeS's plot_dataset.")
        if metadata["nvpulse_format"] != FORMAT:
            raise InputError(
                f"Run {run_id} has format {metadata['nvpulse_format']}, and this version of "
                f"nvpulse reads format {FORMAT}. Upgrade nvpulse."
            )
        try:
            self.record = Record(**{key: json.loads(metadata[f"nvpulse_{key}"]) for key in FIELDS})
            self.layout = _layout(json.loads(metadata["nvpulse_layout"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The metadata of run {run_id} is incomplete: {error}.") from error

    @classmethod
    def create(
        cls, connection: Any, record: Record, layout: Data, snapshot: Mapping[str, Any]
    ) -> "StoredRun":
        sample = record.simulation["sample"]["name"] if record.simulation else record.bench_name
        kind = "emulated" if record.simulation else "hardware"
        experiment = load_or_create_experiment(f"nvpulse {kind}", sample, conn=connection)
        dataset = new_data_set(record.protocol, experiment.exp_id, conn=connection)
        axes = tuple(map(_specification, layout.axes))
        dependents = (*layout.measured, *layout.columns)
        dataset.prepare(
            snapshot={"station": snapshot},
            interdeps=InterDependencies_({_specification(each): axes for each in dependents}),
            shapes={each.name: layout.shape for each in dependents},
        )
        described = {group: list(map(asdict, getattr(layout, group))) for group in _GROUPS}
        known = {each.name: listed(layout[each.name]) for each in (*layout.axes, *layout.columns)}
        for key, value in {**vars(record), "layout": described | {"values": known}}.items():
            dataset.add_metadata(f"nvpulse_{key}", json.dumps(value, ensure_ascii=False))
        with connection:
            connection.execute(_CREATE_READINGS)
        # Last, so that a run that was killed while being made is not taken for one.
        dataset.add_metadata("nvpulse_format", FORMAT)
        return cls(connection, dataset.run_id)

    def add_reading(
        self, number: int, sums: Reals, points: range, values: Mapping[str, Reals]
    ) -> None:
        """Keep one reading, and the new averages of its `points`."""
        try:
            with self._connection:
                row = (self._guid, number, sums.astype("<f8").tobytes())
                self._connection.execute("INSERT INTO nvpulse_readings VALUES (?, ?, ?)", row)
                self.write(points, values)
        except sqlite3.IntegrityError as error:
            raise InputError(f"Another process is adding to run {self.run_id} as well.") from error

    def write(self, points: range, values: Mapping[str, Reals]) -> None:
        """QCoDeS only appends, and an average must replace the one before."""
        known = (each.name for each in (*self.layout.axes, *self.layout.columns))
        rows = slice(points.start, points.stop)
        columns = {name: self.layout.on_grid(name).flat[rows] for name in known} | dict(values)
        names = ", ".join(map(_quoted, ("id", *columns)))
        marks = ", ".join("?" * (len(columns) + 1))
        ids = range(points.start + 1, points.stop + 1)
        self._connection.executemany(
            f"INSERT OR REPLACE INTO {_quoted(self._table)} ({names}) VALUES ({marks})",
            zip(ids, *(column.tolist() for column in columns.values()), strict=True),
        )

    def readings(self) -> Iterator[Reals]:
        """The sums [shot, quantity] of each reading, in the order in which they were taken."""
        query = "SELECT sums FROM nvpulse_readings WHERE guid = ? ORDER BY number"
        for (blob,) in self._connection.execute(query, (self._guid,)):
            yield np.frombuffer(blob, "<f8").reshape(-1, len(SUMS))

    def data(self) -> Data:
        names = [each.name for each in self.layout.measured]
        stored = self.dataset.get_parameter_data(*names)
        return self.layout.with_values({name: stored[name].get(name, []) for name in names})

    def finish(self, problems: list[str]) -> None:
        self.dataset.add_metadata("nvpulse_problems", json.dumps(problems, ensure_ascii=False))
        self.dataset.mark_completed()


@contextlib.contextmanager
def open_database(path: str | Path, *, create: bool = False) -> Iterator[Any]:
    """A connection of its own, which leaves QCoDeS's default database alone."""
    if path != IN_MEMORY:
        _require_database(Path(path), create)
    try:
        with contextlib.closing(connect(path)) as connection:
            yield connection
    except sqlite3.Error as error:
        raise InputError(f"Cannot use the database {path}: {error}.") from error
    except RuntimeError as error:
        # QCoDeS wraps whatever ends a transaction.
        if not isinstance(cause := error.__cause__, sqlite3.Error):
            raise
        raise InputError(f"Cannot use the database {path}: {cause}.") from error


def run_ids(connection: Any) -> list[int]:
    """Of the runs that nvpulse made, newest first."""
    if "nvpulse_format" not in [row[1] for row in connection.execute("PRAGMA table_info(runs)")]:
        return []
    query = "SELECT run_id FROM runs WHERE nvpulse_format IS NOT NULL ORDER BY run_id DESC"
    return [row[0] for row in connection.execute(query)]


def find_run(connection: Any, run_id: int | None) -> StoredRun:
    """By its id, or the newest."""
    if not isinstance(run_id, Integral | None):
        raise InputError(f"A run's id is a whole number, not {run_id!r}. Name a database with db=.")
    known = run_ids(connection)
    if not known:
        raise InputError(f"{connection.path_to_dbfile} holds no run made by nvpulse.")
    if run_id is not None and run_id not in known:
        nearest = min(known, key=lambda each: abs(each - run_id))
        raise InputError(
            f"{connection.path_to_dbfile} holds no run {run_id} made by nvpulse. "
            f"The nearest is {nearest}, and the newest {known[0]}."
        )
    return StoredRun(connection, known[0] if run_id is None else run_id)


def run_to_resume(connection: Any, record: Record, run_id: int | None) -> StoredRun:
    """The newest unfinished run with these very settings; a finished one if none is unfinished."""
    newest = find_run(connection, run_id)
    nearest = None
    for each in run_ids(connection) if run_id is None else [run_id]:
        if load_by_id(each, conn=connection).completed:
            continue
        run = StoredRun(connection, each)
        if not run.record.differences(record):
            return run
        nearest = nearest or run
    if not newest.record.differences(record):
        return newest
    changes = "; ".join((nearest or newest).record.differences(record)[:6])
    if nearest is None:
        raise InputError(
            f"There is nothing to resume. Run {newest.run_id} is finished, and differs: {changes}. "
            "Leave out --resume to start a new run."
        )
    raise InputError(
        f"Run {nearest.run_id} cannot be resumed with changed settings: {changes}. "
        "Give the same settings, or leave out --resume to start a new run."
    )


def _require_database(path: Path, create: bool) -> None:
    try:
        if not path.exists():
            if not create:
                raise InputError(f"There is no database {path}. Name the right one with --db.")
            if not path.parent.is_dir():
                raise InputError(f"Cannot create {path}: there is no folder {path.parent}.")
            return
        if not path.is_file():
            raise InputError(f"{path} is a folder or a device. Name a file, like nvpulse.db.")
        with path.open("rb") as stream:
            header = stream.read(len(_SQLITE_HEADER))
    except OSError as error:
        raise InputError(f"Cannot open the database {path}: {error.strerror}.") from error
    if header and (header != _SQLITE_HEADER or _is_foreign(path)):
        raise InputError(f"{path} is not a QCoDeS database, and was left as it is. Name another.")


def _is_foreign(path: Path) -> bool:
    """QCoDeS would add its tables to any SQLite file."""
    try:
        with contextlib.closing(sqlite3.connect(path)) as connection:
            tables = {row[0] for row in connection.execute("SELECT name FROM sqlite_master")}
    except sqlite3.Error as error:
        raise InputError(f"Cannot use the database {path}: {error}.") from error
    return bool(tables) and "experiments" not in tables


def _specification(quantity: Quantity) -> Any:
    return ParamSpec(quantity.name, "numeric", quantity.label, quantity.unit).base_version()


def _layout(stored: Mapping[str, Any]) -> Data:
    axes, channels, columns = (tuple(Quantity(**q) for q in stored[group]) for group in _GROUPS)
    arrays = {name: np.array(values, dtype=float) for name, values in stored["values"].items()}
    return Data(axes, channels, columns, arrays)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
