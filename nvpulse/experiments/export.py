"""A run as an xarray dataset, a netCDF file or a CSV table."""

import csv
import io
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nvpulse.errors import InputError
from nvpulse.experiments.storage.database import IN_MEMORY, StoredRun, open_database
from nvpulse.files import write_atomically

if TYPE_CHECKING:
    from nvpulse.experiments.result import Result

SUFFIXES = (".nc", ".csv")


def to_xarray(result: "Result") -> Any:
    """QCoDeS's own export, so that `load_from_netcdf` reads the file back."""
    from xarray import DataArray

    with open_database(result.db or IN_MEMORY) as connection:
        if result.db and result.run_id:
            run = StoredRun(connection, result.run_id)
        else:
            data = result.stored
            run = StoredRun.create(connection, result.record, data, {})
            with connection:
                run.write(range(data.size), {q.name: data[q.name].ravel() for q in data.measured})
            run.finish(result.record.problems)
        if not run.dataset.number_of_results:
            raise InputError(f"Run {run.run_id} has no finished point yet. Resume it first.")
        dataset = run.dataset.to_xarray_dataset()
    data = result.data
    for each in (q for q in data.measured if q not in result.stored.measured):
        axes = {axis.name: data[axis.name] for axis in data.axes}
        labels = {"long_name": each.label, "units": each.unit}
        dataset[each.name] = DataArray(data[each.name], axes, attrs=labels)
    return dataset


def export(result: "Result", path: str | Path) -> Path:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"Cannot export to {path}. End it in {' or '.join(SUFFIXES)}.")
    return write_atomically(path, _netcdf(result) if suffix == ".nc" else _csv(result))


def _netcdf(result: "Result") -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.nc")
        to_xarray(result).to_netcdf(path, engine="h5netcdf")
        return path.read_bytes()


def _csv(result: "Result") -> str:
    """One row for each point. A heading ends in its unit, and what is not measured is empty."""
    data, record = result.data, result.record
    quantities = result.quantities
    labels = [result.run_id, record.protocol, result.sequence_name, record.bench_name]
    labels = [_as_text(label) if isinstance(label, str) else label for label in labels]
    text = io.StringIO()
    writer = csv.writer(text)
    headings = [_as_text(f"{q.name} ({q.unit})" if q.unit else q.name) for q in quantities]
    writer.writerow([*headings, "run_id", "protocol", "sequence", "bench"])
    for row in np.column_stack([data.on_grid(q.name).ravel() for q in quantities]).tolist():
        writer.writerow([*("" if np.isnan(x) else f"{x:.15g}" for x in row), *labels])
    return text.getvalue()


def _as_text(cell: str) -> str:
    """Spreadsheets run a cell that begins like a formula, and some split one at ; or a tab."""
    cell = "".join(c if c.isprintable() and c != ";" else " " for c in cell).strip()
    return cell if cell[:1].isalpha() or not cell else "'" + cell
