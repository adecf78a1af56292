"""The paper's two comparisons."""

from typing import TYPE_CHECKING

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from nvpulse.design.diagnosis import PaperComparisons
from nvpulse.design.diagnosis.paper import COUPLING_HZ, DISORDER_HZ, ErrorCurves
from nvpulse.report.output import new_figure
from nvpulse.report.views.sequences.rules import plain_table
from nvpulse.units import format_frequency, format_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOOKS = {"droid-60": ("#0072b2", "o"), "droid-r2d2": ("#d62728", "s")}


def terminal(comparisons: PaperComparisons) -> RenderableType:
    table = plain_table("term", *(f"{c.sequence}\n{c.pulses}" for c in comparisons.curves))
    for column in table.columns[1:]:
        column.justify = "right"
    for pauli in comparisons.curves[0].errors:
        table.add_row(pauli, *(f"{round(c.errors[pauli], 1) + 0.0}" for c in comparisons.curves))
    return Group(Text(_title(comparisons)), "Errors in Hz, with the target subtracted.", "", table)


def figure(comparisons: PaperComparisons) -> "Figure":
    picture = new_figure(12, 7.5)
    top, bottom = picture.subfigures(2, squeeze=False)[:, 0]
    kinds = list(dict.fromkeys(curves.pulses for curves in comparisons.curves))
    bars = top.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
    for panel, pulses in zip(bars, kinds, strict=True):
        _draw_bars(panel, [curves for curves in comparisons.curves if curves.pulses == pulses])
    sweeps = bottom.subplots(1, 4)
    for curves in comparisons.curves:
        _draw_sweeps(list(sweeps), curves)
    bottom.legend(*sweeps[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    picture.suptitle(_title(comparisons))
    return picture


def _title(comparisons: PaperComparisons) -> str:
    return (
        f"h = ({format_frequency(DISORDER_HZ)}, 0), J = {format_frequency(COUPLING_HZ)}, "
        f"τ = {format_time(comparisons.tau)}, t90 = {format_time(comparisons.t90)}"
    )


def _draw_bars(panel: "Axes", both: list[ErrorCurves]) -> None:
    places = np.arange(len(both[0].errors))
    for shift, curves in zip((-0.2, 0.2), both, strict=True):
        heights, colour = list(curves.errors.values()), _LOOKS[curves.sequence][0]
        panel.bar(places + shift, heights, 0.4, color=colour, label=curves.sequence)
    panel.axhline(0, color="0.5", linewidth=0.6)
    panel.set_xticks(places, list(both[0].errors))
    panel.set(title=f"{both[0].pulses} pulses", ylabel="error (Hz)")
    panel.legend(loc="upper left", frameon=False)


def _draw_sweeps(panels: list["Axes"], curves: ErrorCurves) -> None:
    colour, marker = _LOOKS[curves.sequence]
    is_ideal = curves.pulses == "ideal"
    sweeps = (
        ("disorder (MHz)", np.divide(curves.disorder_hz, 1e6), "XZ", curves.xz_by_disorder),
        ("coupling (kHz)", np.divide(curves.coupling_hz, 1e3), "XZ", curves.xz_by_coupling),
        ("λ", curves.lambdas, "XZ", curves.xz_by_lambda),
        ("λ", curves.lambdas, "YI", curves.yi_by_lambda),
    )
    for panel, (swept, values, pauli, errors) in zip(panels, sweeps, strict=True):
        panel.plot(
            values,
            np.abs(errors),
            marker + ("--" if is_ideal else "-"),
            color=colour,
            markersize=4,
            markerfacecolor="white" if is_ideal else colour,
            label=f"{curves.sequence}, {curves.pulses} pulses",
        )
        panel.set(xlabel=swept, ylabel=f"|{pauli}| (Hz)")
