"""The rules with their explanation."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.report.views.sequences import rules
from nvpulse.theory import ZERO, Explanation
from nvpulse.theory.motifs import Span
from nvpulse.units import format_frequency

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def terminal(explanation: Explanation) -> RenderableType:
    sections = (_reachable, _motifs, _blocks, _culprits, _typical_errors, _table_one)
    parts = [part for section in sections for part in section(explanation)]
    return Group(rules.readings(explanation.report), *parts, "", rules.verdicts(explanation.report))


def figure(explanation: Explanation) -> "Figure":
    return rules.figure(explanation.report)


def draw(explanation: Explanation, ax: "Axes") -> None:
    rules.draw(explanation.report, ax)


def _reachable(explanation: Explanation) -> Iterator[RenderableType]:
    corners = [rules.vector(round(float(g), 3) for g in c) for c in explanation.reachable]
    if len(set(corners)) > 1:
        yield Text(f"Other gaps reach any mix of {', '.join(corners)}")


def _motifs(explanation: Explanation) -> Iterator[RenderableType]:
    rows = [(m.name, "yes" if m.found else "no", m.detail) for m in explanation.motifs]
    yield from _section("Motifs of the free frames", rows)


def _blocks(explanation: Explanation) -> Iterator[RenderableType]:
    rows = [
        (terms, _frames(spans, 4) if spans else "the period does not split")
        for terms, spans in explanation.blocks.items()
    ]
    yield from _section("Independent blocks (pulse-cycle decoupling)", rows)


def _culprits(explanation: Explanation) -> Iterator[RenderableType]:
    rows = [
        (
            name if index == 0 else "",
            culprit.axes,
            f"{culprit.residual:+.3g}",
            _frames(culprit.frames, 8) if culprit.frames else "the order of the whole cycle",
        )
        for name, culprits in explanation.culprits.items()
        for index, culprit in enumerate(culprits)
    ]
    yield from _section("What nothing cancels", rows)


def _typical_errors(explanation: Explanation) -> Iterator[RenderableType]:
    if (scales := explanation.scales) is None:
        return
    table = rules.plain_table("rule", "best start", "finite")
    for error in explanation.typical_errors:
        if error.finite_hz:
            sizes = (error.best_start_hz, error.finite_hz)
            table.add_row(error.rule, *(format_frequency(size, 2) for size in sizes))
    yield ""
    yield Text.assemble(
        (f"Typical errors on {scales.name}", "bold"),
        f" (h = {format_frequency(scales.disorder_hz, 3)}, ",
        f"J = {format_frequency(scales.coupling_hz, 3)}, ",
        f"rotation error {100 * scales.rotation_error:.3g} %)",
    )
    yield table if table.rows else "None from these rules."


def _table_one(explanation: Explanation) -> Iterator[RenderableType]:
    if not explanation.table:
        return
    table = rules.plain_table("row", "main term", "correction", "local condition")
    for name, row in explanation.table.items():
        sizes = (np.abs(values).max() for values in (row.main, row.correction))
        table.add_row(name, *(f"{s:.3g}" if s >= ZERO else "0" for s in sizes), row.local_condition)
    yield from ("", Text("Table I, largest components", "bold"), table)


def _section(title: str, rows: Sequence[tuple[str, ...]]) -> Iterator[RenderableType]:
    if rows:
        grid = Table.grid(padding=(0, 2))
        for row in rows:
            grid.add_row(*map(Text, row))
        yield from ("", Text(title, "bold"), grid)


def _frames(spans: tuple[Span, ...], most: int) -> str:
    shown = ", ".join(f"{a}" if a == b else f"{a}–{b}" for a, b in spans[:most])
    word = "frame" if shown.isdigit() else "frames"
    return f"{word} {shown}" + (f" and {len(spans) - most:,} more" if len(spans) > most else "")
