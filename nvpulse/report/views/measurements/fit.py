"""A fit on its own: its estimates, or why it failed."""

import math

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.experiments.analysis.fitting import Estimate, Fit
from nvpulse.report.views.measurements.measurement_plots import prefixed


def terminal(fit: Fit) -> RenderableType:
    if fit.problem:
        return Text(f"The fit failed: {fit.problem}", "bold red")
    return Group(table(fit), *map(Text, fit.notes))


def table(fit: Fit) -> RenderableType:
    grid = Table.grid(padding=(0, 2))
    for name, value in rows(fit):
        grid.add_row(f"  {name}", value)
    return grid if fit.estimates else Group()


def rows(fit: Fit) -> list[tuple[str, str]]:
    found = [(name, with_error(estimate)) for name, estimate in fit.estimates.items()]
    if fit.reduced_chi_squared is not None:
        found.append(("reduced χ²", f"{fit.reduced_chi_squared:.2f}"))
    return found


def with_error(estimate: Estimate) -> str:
    """To the second digit of the error, like 9.524 ± 0.011 ns."""
    scale, unit = prefixed(max(abs(estimate.value), estimate.error), estimate.unit)
    value, error = estimate.value / scale, estimate.error / scale
    if not 0 < error < math.inf:
        return "" if math.isnan(value) else f"{value:.4g} {unit}".strip()
    digits = min(max(1 - math.floor(math.log10(error)), 0), 12)
    return f"{value:z.{digits}f} ± {error:.{digits}f} {unit}".strip()
