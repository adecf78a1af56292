"""The flags that `run` and `sweep` share, and the one way in which both measure."""

import functools
import inspect
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nvpulse.cli import options
from nvpulse.cli.output import emit, progress_bar, report_written
from nvpulse.drivers import Bench, load_bench
from nvpulse.errors import InputError, quote, suggest
from nvpulse.theory.interactions import Interaction

if TYPE_CHECKING:
    from nvpulse.experiments.lab import Lab
    from nvpulse.experiments.result import Result

Database = Annotated[Path, typer.Option("--db", metavar="FILE", help="The QCoDeS database.")]
DEFAULT_DATABASE = Path("nvpulse.db")


@dataclass(frozen=True)
class Flags:
    bench: options.BenchOption = "awg70002a"
    hardware: Annotated[
        bool, typer.Option("--hardware", help="Use the real instruments, not emulators.")
    ] = False
    address: options.Addresses = None
    force: options.Force = False
    averages: Annotated[int, typer.Option("--averages", help="Passes through all points.")] = 4
    repetitions: Annotated[
        int | None,
        typer.Option("--repetitions", help="Of each shot in one pass. [default: the bench's]"),
    ] = None
    between: Annotated[
        str | None,
        typer.Option("--between", metavar="FILE:FUNCTION", help="Python to call between readings."),
    ] = None
    points_per_upload: Annotated[
        int | None, typer.Option("--points-per-upload", help="[default: as many as fit]")
    ] = None
    db: Database = DEFAULT_DATABASE
    resume: Annotated[
        bool, typer.Option("--resume", help="Carry on the unfinished run with these settings.")
    ] = False
    sample: options.SampleOption = "dense-nv"
    spins: options.Spins = None
    draws: options.Draws = None
    engine: options.Engine = "auto"
    scheduler: options.Scheduler = None
    seed: options.Seed = 0
    output: options.Output = None
    as_json: options.Json = False

    @functools.cached_property
    def loaded_bench(self) -> Bench:
        return load_bench(self.bench)

    @property
    def interaction(self) -> Interaction:
        """What --xyz counts in: the sample's, with --hardware too, so that both play the same."""
        from nvpulse.simulators.spins import load_sample

        return load_sample(self.sample).interaction

    def measure(self, protocol: str, *sequence: Any, **keywords: Any) -> "Result":
        if self.output:
            check_output(self.output)
        between = _load_hook(self.between) if self.between else None
        shared = ("averages", "repetitions", "db", "resume", "points_per_upload", "force")
        keywords |= {name: getattr(self, name) for name in shared}
        with self._open() as lab, progress_bar("Measuring") as progress:
            return lab.run(protocol, *sequence, between=between, progress=progress, **keywords)

    def show(self, result: "Result") -> None:
        if self.output:
            write_output(result, self.output)
        emit(result, self.as_json, passed=result.passed)

    def _open(self) -> "Lab":
        from nvpulse.experiments.lab import connect, emulate

        if self.hardware:
            return connect(self.loaded_bench, self.address or ())
        if self.address:
            raise InputError("An emulated run uses no address. Add --hardware, or drop --address.")
        names = ("seed", "spins", "draws", "engine", "scheduler")
        return emulate(self.loaded_bench, self.sample, **{n: getattr(self, n) for n in names})


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every field of `Flags` as a flag. It receives them as its first argument."""
    own = list(inspect.signature(command).parameters.values())[1:]
    shared = inspect.signature(Flags).parameters

    @functools.wraps(command)
    def whole(**given: Any) -> None:
        command(Flags(**{name: given.pop(name) for name in shared}), **given)

    parameters = [*own, *shared.values()]
    whole.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    whole.__annotations__ = {each.name: each.annotation for each in parameters}
    return whole


def check_output(path: Path) -> None:
    """Refuse a file that cannot be written, before the work that it is to hold."""
    from nvpulse.report import page

    if not path.absolute().parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    if not _is_export(path):
        try:
            page.check_output(path)
        except InputError as error:
            raise InputError(f"{error} For the values, end it in .nc or .csv.") from error


def write_output(result: "Result", path: Path) -> None:
    from nvpulse.report import page

    if _is_export(path):
        result.export(path)
    else:
        page.write_output(result, path)
    report_written(path)


def _is_export(path: Path) -> bool:
    return path.suffix.lower() in (".nc", ".csv")


def _load_hook(text: str) -> Callable[..., object]:
    file, _, name = text.rpartition(":")
    if not Path(file).is_file():
        raise InputError(
            f"--between: {quote(text)} names no Python file. Write it like hooks.py:refocus."
        )
    try:
        names = runpy.run_path(file)
    except Exception as error:
        raise InputError(f"--between: {file} failed to load: {error!r}.") from error
    functions = {k: value for k, value in names.items() if callable(value) and k[:2] != "__"}
    if name not in functions:
        raise InputError(f"--between: {file} has no function {name!r}. {suggest(name, functions)}")
    return functions[name]
