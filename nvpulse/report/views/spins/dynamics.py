"""Polarization against time, as a table and as curves."""

import math
from typing import TYPE_CHECKING

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.report.output import AXIS_COLOURS, new_figure, plot_text
from nvpulse.simulators.spins.dynamics import T80_LEVEL, Dynamics
from nvpulse.units import format_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAR_WIDTH = 10
_MOST_ROWS = 1000


def terminal(dynamics: Dynamics) -> RenderableType:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in ("cycles", "time", *dynamics.polarization):
        table.add_column(heading, justify="right", overflow="fold")
    table.add_column("mean", no_wrap=True)
    for row, mean in enumerate(dynamics.mean[:_MOST_ROWS]):
        cells = (_cell(dynamics, axis, row) for axis in dynamics.polarization)
        bar = "█" * round(_BAR_WIDTH * max(np.nan_to_num(mean), 0))
        table.add_row(f"{dynamics.cycles[row]:,}", format_time(dynamics.time[row], 4), *cells, bar)
    return Group(Text(_title(dynamics), style="bold"), table, Text(_summary(dynamics)))


def figure(dynamics: Dynamics) -> "Figure":
    picture = new_figure()
    axes = picture.add_subplot()
    draw(axes, dynamics)
    axes.set_title(plot_text(_title(dynamics)), fontsize=10)
    return picture


def draw(axes: "Axes", dynamics: Dynamics) -> None:
    """One curve for each start, in a band of one standard error, and T80 if it is in range."""
    order = np.argsort(dynamics.time)
    scale, unit = next(
        (scale, unit)
        for scale, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
        if dynamics.time.max() >= 2 * scale or unit == "ns"
    )
    time = dynamics.time[order] / scale
    marker = "o" if len(time) <= 40 else ""
    for axis, column in dynamics.polarization.items():
        values, error, colour = column[order], dynamics.error[axis][order], AXIS_COLOURS[axis]
        axes.plot(time, values, marker=marker, markersize=3.5, color=colour, label=f"along {axis}")
        axes.fill_between(time, values - error, values + error, color=colour, alpha=0.2, lw=0)
    axes.plot(time, dynamics.mean[order], "--", color="0.35", linewidth=1, label="mean")
    if (t80 := dynamics.t80) is not None:
        axes.plot(t80 / scale, T80_LEVEL, "k+", markersize=11, label=f"T80 = {format_time(t80, 3)}")
    later = time[time > 0]
    if len(later) > 3 and later[-1] > 30 * np.median(later):
        axes.set_xscale("symlog", linthresh=later[0])
    axes.set(xlabel=f"time ({unit})", ylabel=dynamics.observable)
    axes.set_ylim(min(axes.get_ylim()[0], 0), 1.05)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)


def _cell(dynamics: Dynamics, axis: str, row: int) -> str:
    value, error = dynamics.polarization[axis][row], dynamics.error[axis][row]
    if not dynamics.error[axis].any() or math.isnan(error):
        return f"{value:z.6f}"
    return f"{value:z.3f} ± {error:.3f}"


def _title(dynamics: Dynamics) -> str:
    subject = " on ".join(filter(None, (dynamics.name, dynamics.sample)))
    sizes = ((dynamics.spins, "spin"), (dynamics.draws, "draw"))
    details = [f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in sizes if count]
    details += [f"{dynamics.engine} engine"] * bool(dynamics.engine)
    return ": ".join(filter(None, (subject, ", ".join(details))))


def _summary(dynamics: Dynamics) -> str:
    if (t80 := dynamics.t80) is not None:
        lines = [f"T80 = {format_time(t80, 3)}: the mean {dynamics.observable} falls to 0.8."]
    elif dynamics.mean.min() > T80_LEVEL:
        lines = [f"The mean {dynamics.observable} is above 0.8 at all of these times."]
    else:
        lines = ["No two whole periods here bracket T80 closely. Add cycle counts near it."]
    if len(dynamics.cycles) > _MOST_ROWS:
        lines.append(f"The table stops after {_MOST_ROWS:,} rows; --json has them all.")
    if any(np.isnan(error).any() for error in dynamics.error.values()):
        lines.append("One random draw has no standard error.")
    if dynamics.error_bound:
        lines.append(f"The numerical error of each state is below {dynamics.error_bound:.1e}.")
    return "\n".join([*lines, *(f"Note: {note}" for note in dynamics.notes)])
