"""A value's view as the output of a notebook cell."""

import io
from types import ModuleType

from rich.console import Console, RenderableType
from rich.text import Text

from nvpulse.errors import NvpulseError

_COLUMNS = 100
# JupyterLab sets a proportional font on <pre>, which would break every table.
_FONT = "13px/1.25 Menlo,Consolas,'DejaVu Sans Mono',monospace"
_PRE = f'<pre style="font:{_FONT};white-space:pre;overflow-x:auto">{{code}}</pre>'


def as_html(value: object, view: ModuleType) -> str:
    """The text, and under it the picture, or the reason why there can be none."""
    text = text_html(_terminal(value, view))
    if not hasattr(view, "figure"):
        return text
    from nvpulse.report.figure import png_for_screen

    try:
        picture, width = png_for_screen(view.figure(value))
    except NvpulseError as error:
        return text + text_html(Text(f"No picture: {error}", "dim"))
    look = f'alt="plot" width="{width}" style="max-width:100%;margin-top:8px"'
    return f'{text}<img {look} src="data:image/png;base64,{picture}">'


def as_text(value: object, view: ModuleType) -> str:
    return _printed(_terminal(value, view)).export_text().rstrip()


def text_html(renderable: RenderableType) -> str:
    return _printed(renderable).export_html(inline_styles=True, code_format=_PRE)


def _terminal(value: object, view: ModuleType) -> RenderableType:
    try:
        return view.terminal(value)
    except NvpulseError as error:
        return Text(f"{value!r}\n{error}")


def _printed(renderable: RenderableType) -> Console:
    console = Console(
        record=True,
        width=_COLUMNS,
        file=io.StringIO(),
        force_jupyter=False,
        markup=False,
        emoji=False,
        highlight=False,
    )
    console.print(renderable)
    return console
