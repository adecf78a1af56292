"""A fit on its own: its estimates, or why it failed."""

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.experiments.protocols.fitting import Fit
from nvpulse.report.measurement import with_error


def terminal(fit: Fit) -> RenderableType:
    if fit.problem:
        return Text(f"The fit failed: {fit.problem}", "bold red")
    table = Table.grid(padding=(0, 2))
    for row in rows(fit):
        table.add_row(*row)
    return Group(table, *map(Text, fit.notes))


def rows(fit: Fit) -> list[tuple[str, str]]:
    found = [(name, with_error(estimate)) for name, estimate in fit.estimates.items()]
    if fit.reduced_chi_squared is not None:
        found.append(("reduced χ²", f"{fit.reduced_chi_squared:.2f}"))
    return found
