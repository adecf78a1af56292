"""Sequences side by side: their rules, T80 and sensitivity, and maps of their robustness."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import Group, RenderableType
from rich.text import Text

from nvpulse.design.comparing.comparison import Comparison
from nvpulse.design.comparing.ranking import Merit
from nvpulse.design.comparing.robustness import drift_limit
from nvpulse.report.output import AXIS_COLOURS, new_figure, plot_text
from nvpulse.report.views.sequences.rules import plain_table
from nvpulse.sequences import RULE_NAMES
from nvpulse.theory import ZERO
from nvpulse.units import format_frequency, format_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_MARKS = "Rules: ● holds, ◐ holds with ideal pulses only, · fails."
_RULE_ORDER = f"In order: {', '.join(RULE_NAMES)}."
_MAPS_IN_A_ROW = 4


def terminal(comparison: Comparison) -> RenderableType:
    windows = plain_table("sequence", "τ", "t90", "period", "detuning", "rotation error")
    for merit, drift in zip(comparison.merits, comparison.maps, strict=True):
        detuning, error = drift.windows(comparison.longest)
        timed = merit.timed
        windows.add_row(
            Text(timed.name),
            *(format_time(time, 4) for time in (timed.tau, timed.t90, timed.period)),
            f"±{format_frequency(detuning, 2)}" + "+" * bool(detuning == drift.detunings[-1]),
            f"±{100 * error:.2g} %" + "+" * bool(error == drift.rotation_errors[-1]),
        )
    return Group(
        Text(f"On {comparison.sample}, {comparison.spins} spins, seed {comparison.seed}", "bold"),
        merit_table(comparison.merits, comparison.merits[0]),
        "",
        Text(f"A lone spin keeps 0.8 for {format_time(comparison.longest, 3)} within:", "bold"),
        windows,
        Text("A + marks the edge of the map.", "dim"),
    )


def merit_table(merits: Sequence[Merit], reference: Merit) -> RenderableType:
    """One row for each sequence, with ratios to `reference`."""
    table = plain_table("sequence", "rules", "T80", "ratio", "field", "field·√T80")
    table.columns[0].overflow = "fold"
    for merit in merits:
        gain = merit.sensitivity / reference.sensitivity if reference.field else math.nan
        table.add_row(
            Text(merit.timed.name),
            rule_marks(merit),
            coherence_text(merit),
            f"{merit.coherence.time / reference.coherence.time:.3g}×",
            f"{merit.field:.3f}",
            f"{gain:.3g}×" if math.isfinite(gain) else f"{merit.sensitivity:.3g} √s",
        )
    return Group(table, Text(f"{_MARKS} {_RULE_ORDER}", "dim"))


def rule_marks(merit: Merit) -> str:
    rules = merit.report.rules.values()
    return "".join("·" if not r.holds else "●" if r.best_start < ZERO else "◐" for r in rules)


def coherence_text(merit: Merit) -> str:
    coherence = merit.coherence
    time = format_time(coherence.time, 3)
    if not coherence.reached:
        return f"over {time}"
    return (
        f"{time} ± {100 * coherence.error / coherence.time:.1f} %" if coherence.error > 0 else time
    )


def figure(comparison: Comparison) -> "Figure":
    count = len(comparison.merits)
    heights = (2.1 + 0.28 * count, 0.4 + 2.5 * math.ceil(count / _MAPS_IN_A_ROW))
    picture = new_figure(11, sum(heights))
    top, bottom = picture.subfigures(2, height_ratios=heights, squeeze=False).flat
    rules, times, sensitivities = top.subplots(1, 3, sharey=True)
    _draw_rules(rules, comparison.merits)
    _draw_bars(times, sensitivities, comparison.merits)
    top.suptitle(f"On {plot_text(comparison.sample)}, {comparison.spins} spins")
    _draw_maps(bottom, comparison)
    return picture


def _draw_rules(axes: "Axes", merits: Sequence[Merit]) -> None:
    for row, merit in enumerate(merits):
        for column, mark in enumerate(rule_marks(merit)):
            colour = AXIS_COLOURS["y" if mark == "·" else "z"]
            style = {"●": "full", "◐": "left", "·": "none"}[mark]
            axes.plot(column, row, "x" if mark == "·" else "o", color=colour, fillstyle=style)
    axes.set_xticks(range(len(RULE_NAMES)), RULE_NAMES, rotation=50, ha="right", fontsize=8)
    axes.set_yticks(range(len(merits)), [plot_text(merit.timed.name[:30]) for merit in merits])
    axes.set_ylim(len(merits) - 0.5, -0.5)
    axes.set_title("Rules (half full: ideal pulses only)", fontsize=9)


def _draw_bars(times: "Axes", sensitivities: "Axes", merits: Sequence[Merit]) -> None:
    rows = range(len(merits))
    for axes, title, values in (
        (times, "T80 (µs)", [(1e6 * m.coherence.time, 1e6 * m.coherence.error) for m in merits]),
        (
            sensitivities,
            "AC field × √T80 (√µs)",
            [(1e3 * m.sensitivity, 1e3 * m.sensitivity_error) for m in merits],
        ),
    ):
        sizes, errors = zip(*values, strict=True)
        bars = axes.barh(rows, sizes, 0.6, xerr=errors, color=AXIS_COLOURS["x"])
        labels = [
            "≥ " * (not merit.coherence.reached) + f"{float(f'{size:.3g}'):g}"
            for merit, size in zip(merits, sizes, strict=True)
        ]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
        axes.margins(x=0.15)
        axes.set_title(title, fontsize=9)


def _draw_maps(part: "SubFigure", comparison: Comparison) -> None:
    from matplotlib.colors import LogNorm

    count, limit = len(comparison.maps), drift_limit(comparison.longest)
    shape = math.ceil(count / _MAPS_IN_A_ROW), min(count, _MAPS_IN_A_ROW)
    panels = part.subplots(*shape, sharey=True, squeeze=False).ravel()
    scale = LogNorm(limit / 100, limit * 100)
    for axes, merit, drift in zip(panels, comparison.merits, comparison.maps, strict=False):
        grid = drift.detunings / 1e6, 100 * drift.rotation_errors, drift.drift_hz.clip(limit / 100)
        mesh = axes.pcolormesh(*grid, norm=scale, cmap="viridis_r", rasterized=True)
        if drift.drift_hz.max() > limit:
            axes.contour(*grid, [limit], colors="white", linewidths=0.8)
        axes.set_title(plot_text(merit.timed.name[:30]), fontsize=9)
        axes.set_xlabel("detuning (MHz)")
    for axes in panels[:: shape[1]]:
        axes.set_ylabel("rotation error (%)")
    for axes in panels[count:]:
        axes.set_visible(False)
    part.colorbar(mesh, ax=list(panels), label="drift (Hz)", extend="both", pad=0.02)
    time = format_time(comparison.longest, 3)
    part.suptitle(f"Drift of a lone spin; at the white line it keeps 0.8 for {time}", fontsize=10)
