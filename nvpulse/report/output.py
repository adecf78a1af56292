"""What every view shares: blank figures, and saving them."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from nvpulse.errors import InputError
from nvpulse.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AXIS_COLOURS = {"x": "#0072b2", "y": "#d55e00", "z": "#009e73"}
FIGURE_SUFFIXES = (".png", ".svg", ".pdf")


def new_figure(width: float = 8, height: float = 4.5) -> "Figure":
    """A figure that needs no display and leaves pyplot's state alone. Sizes are in inches."""
    from nvpulse.report.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained")


def plot_text(text: str) -> str:
    """A user's text as a label that matplotlib will not read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text[:120]).replace("$", r"\$")


def figure_format(path: str | Path) -> str:
    """The picture format that `path` names. Call it early, to refuse before any long work."""
    suffix = Path(path).suffix.lower()
    if suffix not in FIGURE_SUFFIXES:
        raise InputError(f"Cannot draw into {path}. End it in {', '.join(FIGURE_SUFFIXES)}.")
    return suffix[1:]


def figure_bytes(figure: "Figure", file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=130)
    return buffer.getvalue()


def save_figure(figure: "Figure", path: str | Path) -> None:
    write_atomically(path, figure_bytes(figure, figure_format(path)))
