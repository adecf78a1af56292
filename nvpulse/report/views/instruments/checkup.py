"""What `doctor` found, in the terminal."""

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.experiments.checkup.result import Checkup


def terminal(checkup: Checkup) -> RenderableType:
    table = Table.grid(padding=(0, 2))
    for check in checkup.checks:
        found = Text(check.found)
        if check.remedy:
            found.append(f"\n{check.remedy}", "bold")
        mark = Text("ok", "green") if check.passed else Text("FAILED", "bold red")
        table.add_row(mark, Text(check.name), found)
    for column in table.columns[:2]:
        column.no_wrap = True
    outcome = "PASSED" if checkup.passed else "FAILED"
    style = "bold green" if checkup.passed else "bold red"
    return Group(table, Text(f"\n{checkup.bench.stem} {outcome}. {checkup.verdict}", style))
