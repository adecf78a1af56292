"""What commands print: one JSON object or a view for people, and progress."""

import json
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol, Self

import rich.progress
import typer
from rich.console import Console, RenderableType

from nvpulse.errors import LimitError, NvpulseError
from nvpulse.types import Progress

_FIRST_LINE = 4.0
"""Seconds."""


class Printable(Protocol):
    def to_dict(self) -> dict[str, Any]: ...
    def __rich__(self) -> RenderableType: ...


def console(*, stderr: bool = False) -> Console:
    """A console that never reads users' text as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def print_json(content: dict[str, Any]) -> None:
    typer.echo(json.dumps(content, indent=2, allow_nan=False))


def emit(result: Printable, as_json: bool, *, passed: bool = True) -> None:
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
        with _ProgressLines(description) as lines:
            yield lines.update
        return
    with rich.progress.Progress(console=stderr, transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class _ProgressLines:
    """Short work prints nothing, and the lines of long work grow sparser, to one a minute.

    They come from a thread, since work that has yet to report, like compiling, takes time too.
    """

    def __init__(self, description: str) -> None:
        self._description, self._share = description, 0.0
        self._started, self._ended = time.monotonic(), threading.Event()
        self._printer = threading.Thread(target=self._print_until_ended, daemon=True)

    def __enter__(self) -> Self:
        self._printer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._printer.join()

    def update(self, done: float, total: float) -> None:
        self._share = done / total if total else 0

    def _print_until_ended(self) -> None:
        elapsed = 0.0
        while not self._ended.wait(min(max(elapsed / 2, _FIRST_LINE), 60)):
            elapsed = time.monotonic() - self._started
            print(
                f"{self._description}: {_state(self._share, elapsed)}", file=sys.stderr, flush=True
            )


def _state(share: float, elapsed: float) -> str:
    spent = timedelta(seconds=round(elapsed))
    if not 0 < share < 1:
        return f"{'finishing' if share else 'preparing'}, after {spent}"
    left = timedelta(seconds=round(elapsed * (1 / share - 1)))
    return f"{int(100 * share)} % after {spent}, about {left} left"
