"""Figures that show themselves in a notebook, whether or not pyplot was ever imported."""

import sys

from matplotlib.figure import Figure

from nvpulse.report.output import png_for_screen


class NotebookFigure(Figure):
    """A matplotlib figure that IPython can display with no backend set."""

    was_shown = False

    def _repr_mimebundle_(self, **_: object) -> tuple[dict[str, str], dict[str, object]]:
        self.was_shown = True
        picture, width = png_for_screen(self)
        return {"image/png": picture}, {"image/png": {"width": width}}


def show_after_cell(figure: Figure) -> None:
    """In a notebook, show `figure` when the running cell ends, unless the cell has shown it."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    if not (ipython and shell and hasattr(shell, "kernel") and isinstance(figure, NotebookFigure)):
        return

    def show() -> None:
        shell.events.unregister("post_execute", show)
        if not figure.was_shown:
            ipython.display.display(figure)

    shell.events.register("post_execute", show)
