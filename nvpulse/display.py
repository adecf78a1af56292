"""How values show themselves in a terminal, a notebook or a plot."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType


class Displayable:
    """A value drawn by the module `nvpulse.report.<_view>`.

    That module has `terminal(value)` and, if there is a picture, `figure(value)`. It is looked
    up by name when first needed, so the physics never depends on the drawing.
    """

    _view: ClassVar[str]

    def __rich__(self) -> "RenderableType":
        return _report(self._view).terminal(self)

    def _repr_html_(self) -> str:
        return _report("output").notebook_html(self, _report(self._view))


class Plottable(Displayable):
    """A value that also has a picture."""

    def plot(self, path: str | Path | None = None) -> "Figure":
        """The picture, also saved if `path` (.png, .svg or .pdf) is given."""
        figure = _report(self._view).figure(self)
        if path is not None:
            _report("output").save_figure(figure, path)
        return figure


def _report(module: str) -> ModuleType:
    return importlib.import_module(f"nvpulse.report.{module}")
