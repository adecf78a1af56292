"""How values show themselves in a terminal, a notebook or a plot."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType


class Displayable:
    """A value drawn by the module `nvpulse.report.views.<_view>`.

    That module has `terminal(value)` and, if there is a picture, `figure(value)`. It is looked
    up by name when first needed, so the physics never depends on the drawing.
    """

    _view: ClassVar[str]

    def __rich__(self) -> "RenderableType":
        return _report(f"views.{self._view}").terminal(self)

    def _repr_html_(self) -> str:
        return _report("notebook").as_html(self, _report(f"views.{self._view}"))

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        # IPython adds the HTML. Left alone, it would store a dataclass's whole repr beside it.
        return {"text/plain": _report("notebook").as_text(self, _report(f"views.{self._view}"))}


class Plottable(Displayable):
    """A value that also has a picture."""

    def plot(self, path: str | Path | None = None) -> "Figure":
        """The picture, saved if `path` (.png, .svg or .pdf) is given. A notebook shows it once."""
        figure = _report(f"views.{self._view}").figure(self)
        if path is None:
            _report("figure").show_after_cell(figure)
        else:
            _report("output").save_figure(figure, path)
        return figure


def _report(module: str) -> ModuleType:
    return importlib.import_module(f"nvpulse.report.{module}")
