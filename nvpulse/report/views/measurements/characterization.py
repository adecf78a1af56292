"""A sample as it was fitted to stored runs."""

from rich.console import Group, RenderableType
from rich.text import Text

from nvpulse.experiments.characterizing import Characterization
from nvpulse.report.views.measurements import fit


def terminal(found: Characterization) -> RenderableType:
    used = ", ".join(f"{number} ({protocol})" for number, protocol in found.runs.items())
    return Group(Text(f"The sample of runs {used}", "bold"), fit.terminal(found.fit))
