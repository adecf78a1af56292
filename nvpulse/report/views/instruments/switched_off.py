"""What `stop` did, in the terminal."""

from rich.console import Group, RenderableType
from rich.text import Text

from nvpulse.drivers.stopping import SwitchedOff


def terminal(result: SwitchedOff) -> RenderableType:
    return Group(
        Text(result.verdict, "bold green" if result.confirmed else "bold red"),
        *(Text(f"{label}: {cause}", "red") for label, cause in result.problems.items()),
        *(Text(f"It interrupted {holder}.") for holder in result.interrupted),
    )
