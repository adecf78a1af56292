"""A search's funnel, the spread of coherence along it, and its winners."""

from typing import TYPE_CHECKING

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from nvpulse.design.searching.paper.funnel import Stage
from nvpulse.design.searching.search import Search
from nvpulse.report.output import AXIS_COLOURS, new_figure, plot_text
from nvpulse.report.views.design.comparison import merit_table
from nvpulse.report.views.sequences.rules import plain_table
from nvpulse.units import format_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def terminal(search: Search) -> RenderableType:
    funnel = plain_table("step", "left", "least T80", "median", "most")
    funnel.columns[1].justify = "right"
    for stage in search.funnel:
        spread = np.percentile(stage.t80, (0, 50, 100)) if stage.t80 else ()
        funnel.add_row(Text(stage.name), f"{stage.count:,}", *(format_time(t, 3) for t in spread))
    paper: list[RenderableType] = [
        Text(f"The paper's steps, with {', '.join(search.rules)}:"),
        funnel,
        Text("T80 is that of a few of each, symmetrised, in the quick model.", "dim"),
        "",
    ]
    rounds = f"{search.rounds:,} round{'s' * (search.rounds != 1)}"
    return Group(
        Text(_title(search), "bold"),
        *map(Text, search.notes),
        *(paper if search.funnel else []),
        Text(f"After {rounds} of annealing, on fresh draws:"),
        merit_table([*search.winners, search.reference], search.reference),
        "",
        Text(f"{search.best.name}: {search.best.to_frame_text()}"),
        "",
        Text(f"To repeat: {search.command}"),
    )


def figure(search: Search) -> "Figure":
    from matplotlib.ticker import LogLocator

    winners = Stage("winners", len(search.winners), tuple(w.coherence.time for w in search.winners))
    stages = (*search.funnel, winners)
    picture = new_figure(10, 1.6 + 0.4 * len(stages))
    counts, spreads = picture.subplots(1, 2, sharey=True)
    rows = range(len(stages))
    bars = counts.barh(rows, [s.count for s in stages], 0.6, color=AXIS_COLOURS["x"])
    counts.bar_label(bars, [f"{stage.count:,}" for stage in stages], padding=3, fontsize=8)
    counts.set_xscale("symlog", linthresh=1)
    counts.set_xlim(0, 20 * max(stage.count for stage in stages))
    counts.set_yticks(rows, [plot_text(stage.name) for stage in stages])
    counts.set(xlabel="sequences left", ylim=(len(stages) - 0.5, -0.5))
    for row, stage in enumerate(stages):
        lifts = row + np.linspace(-0.2, 0.2, len(stage.t80) + 2)[1:-1]
        colour = AXIS_COLOURS["y" if stage is winners else "x"]
        spreads.plot(1e6 * np.array(stage.t80), lifts, "o", markersize=4, alpha=0.6, color=colour)
    reference = search.reference
    spreads.axvline(
        1e6 * reference.coherence.time, color="0.4", ls="--", label=reference.timed.name
    )
    spreads.set(xscale="log", xlabel="T80 (µs): quick model, and full simulation for the winners")
    spreads.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    spreads.xaxis.set_major_formatter("{x:g}")
    spreads.tick_params(which="minor", labelbottom=False)
    spreads.legend(frameon=False)
    picture.suptitle(plot_text(_title(search)))
    return picture


def _title(search: Search) -> str:
    timed = search.winners[0].timed
    return (
        f"Search on {search.sample}: τ = {format_time(timed.tau)}, t90 = {format_time(timed.t90)}"
    )
