"""What commands print: one JSON object or a view for people, and progress."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import typer
from rich.console import Console, RenderableType
from rich.progress import Progress

from nvpulse.errors import LimitError, NvpulseError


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
def progress_bar(description: str) -> Iterator[Callable[[float, float], None]]:
    """A `progress(done, total)` callback that draws on standard error, if that is a terminal."""
    stderr = console(stderr=True)
    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
