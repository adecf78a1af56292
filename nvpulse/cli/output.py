"""What commands print: one JSON object or a view for people, and progress."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol

import rich.progress
import typer
from rich.console import Console, RenderableType

from nvpulse.errors import LimitError, NvpulseError
from nvpulse.types import Progress


class Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...
    def __rich__(self) -> RenderableType: ...


def console(*, stderr: bool = False) -> Console:
    """A console that never reads users' text as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def print_json(content: dict[str, Any]) -> None:
    typer.echo(json.dumps(content, indent=2, allow_nan=False))


def emit(result: Result, as_json: bool, *, passed: bool = True) -> None:
    """Print a result, and end with status 1 unless it `passed`."""
    if as_json:
        print_json(result.to_dict())
    else:
        console().print(result)
    if not passed:
        raise typer.Exit(1)


def report_written(path: Path, advice: str = "") -> None:
    print(f"Wrote {path}. {advice}".strip(), file=sys.stderr)


def print_error(error: NvpulseError, *, as_json: bool) -> None:
    print(f"Error: {error}", file=sys.stderr)
    if as_json:
        violations = error.violations if isinstance(error, LimitError) else ()
        print_json({"error": str(error), "violations": [asdict(v) for v in violations]})


@contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """A `progress(done, total)` callback: a bar on a terminal, and else plain lines now and then.

    Both go to standard error.
    """
    stderr = console(stderr=True)
    if not stderr.is_terminal:
        yield _ProgressLines(description)
        return
    with rich.progress.Progress(console=stderr, transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class _ProgressLines:
    """Short work prints nothing, and the lines of long work grow sparser, to one a minute."""

    def __init__(self, description: str) -> None:
        self._description = description
        self._started = time.monotonic()
        self._due = 3.0

    def __call__(self, done: float, total: float) -> None:
        elapsed = time.monotonic() - self._started
        if elapsed < self._due or not 0 < done < total:
            return
        self._due = elapsed + min(max(elapsed / 2, 3), 60)
        spent, left = (timedelta(seconds=round(elapsed * k)) for k in (1, total / done - 1))
        line = f"{self._description}: {int(100 * done / total)} % after {spent}, about {left} left"
        print(line, file=sys.stderr, flush=True)
