"""The outcome of a conversion."""

from rich.console import Group, RenderableType
from rich.text import Text

from nvpulse.handover import Converted


def terminal(converted: Converted) -> RenderableType:
    return Group(
        Text(f"Wrote {converted.path} ({converted.format}).", "bold"),
        *(Text(f"Note: {note}") for note in converted.notes),
    )
