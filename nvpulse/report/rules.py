"""The verdicts of the rules."""

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.sequences import TimedSequence
from nvpulse.theory import ZERO, RuleReport, RuleResult
from nvpulse.units import format_time


def terminal(report: RuleReport) -> RenderableType:
    return Group(heading(report.timed), *map(Text, report.notes), _table(report), verdicts(report))


def verdicts(report: RuleReport) -> RenderableType:
    """One line if all is well, and one more for each failure; for other views to embed."""
    demanded = sum(rule.demanded for rule in report.rules.values())
    failures = [rule for rule in report.rules.values() if rule.failed]
    if failures:
        line = Text.assemble(("Rules FAILED", "bold red"), f": {len(failures)} of {demanded}.")
    else:
        line = Text.assemble(("Rules passed", "bold green"), f": {demanded} of {demanded}.")
    left = [f"{r.name} {r.ideal:.3g}" for r in report.rules.values() if not (r.demanded or r.holds)]
    if left:
        line.append(f" Not demanded, and not zero: {', '.join(left)}.")
    return Group(line, *(Text(rule.problem, style="red") for rule in failures))


def heading(timed: TimedSequence) -> Text:
    cycles = timed.period_cycles
    span = "period" if timed.sequence.cycles_per_period else "cycle"
    return Text.assemble(
        (timed.name, "bold"),
        f": τ = {format_time(timed.tau)}, t90 = {format_time(timed.t90)}, ",
        f"{span} {format_time(timed.period)}" + (f" ({cycles} cycles)" if cycles > 1 else ""),
    )


def _table(report: RuleReport) -> Table:
    table = Table("rule", "order", "ideal", "finite", "best start", "", box=box.SIMPLE_HEAD)
    for rule in report.rules.values():
        readings = (
            f"{v:.3g}" if v >= ZERO else "0" for v in (rule.ideal, rule.finite, rule.best_start)
        )
        table.add_row(rule.name, str(rule.order), *readings, _verdict(rule))
    return table


def _verdict(rule: RuleResult) -> Text:
    if rule.demanded:
        return Text("FAILS", "bold red") if rule.failed else Text("holds", "green")
    return Text("not demanded", "dim")
