"""What every view shares: blank figures, and saving them."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from nvpulse.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AXIS_COLOURS = {"x": "#0072b2", "y": "#d55e00", "z": "#009e73"}


def new_figure(width: float = 8, height: float = 4.5) -> "Figure":
    """A figure that needs no display and leaves pyplot's state alone. Sizes are in inches."""
    from nvpulse.report.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained")


def plot_text(text: str) -> str:
    """A user's text as a label that matplotlib will not read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text[:120]).replace("$", r"\$")


def figure_bytes(figure: "Figure", file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=130)
    return buffer.getvalue()


def save_figure(figure: "Figure", path: str | Path) -> None:
    write_atomically(path, figure_bytes(figure, Path(path).suffix.lower()[1:]))
