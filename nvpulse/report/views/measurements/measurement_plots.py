"""A measurement as a picture: points with their fit, or maps with the decay rate."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nvpulse.experiments.protocols.shots import CONTRAST
from nvpulse.experiments.protocols.sweep import decay_rates
from nvpulse.experiments.result import Result
from nvpulse.experiments.storage.table import Data, Quantity
from nvpulse.report.output import AXIS_COLOURS, new_figure, plot_text
from nvpulse.types import Reals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = (*AXIS_COLOURS.values(), "#cc79a7", "#e69f00", "#56b4e9")
_PREFIXES = dict(zip(range(-15, 12, 3), ["f", "p", "n", "µ", "m", "", "k", "M", "G"], strict=True))
_SHARED_LABELS = {CONTRAST.name: CONTRAST.label, "correlation_x": "local autocorrelation"}
_GROUPS = {"x and y": ("polarization_x", "polarization_y"), "z": ("polarization_z",)}


def title(result: Result) -> str:
    record = result.record
    subject = " of ".join(filter(None, (record.protocol, result.sequence_name)))
    where = f"emulated with {record.simulation['sample']['name']}" if record.simulation else ""
    return f"{subject} on {record.bench_name}, {where or 'hardware'}"


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The multiple of `unit` in which to write a value of this size, and its name."""
    if unit in ("", "1/T", "rad") or not 0 < size < math.inf:
        return 1, unit
    power = min(max(3 * math.floor(math.log10(size) / 3), -15), 9)
    return 10.0**power, _PREFIXES[power] + unit


def figure(result: Result) -> "Figure":
    if len(result.data.axes) == 2:
        picture = _maps(result)
    else:
        picture = new_figure()
        _curves(picture.add_subplot(), result)
    lines = [title(result), *textwrap.wrap(" ".join(result.problems), 100, max_lines=2)]
    picture.suptitle("\n".join(map(plot_text, lines)), fontsize=10)
    return picture


def _abscissa(data: Data, axis: Quantity) -> Quantity:
    """What was played, where it differs from the axis: time for cycles, and the achieved λ."""
    name = {"cycles": "time", "lambda_requested": "lambda_achieved"}.get(axis.name)
    return next((column for column in data.columns if column.name == name), axis)


def _scale(values: Reals, quantity: Quantity) -> tuple[float, str]:
    scale, unit = prefixed(float(np.abs(values).max()) / 2, quantity.unit)
    return scale, plot_text(f"{quantity.label} ({unit})" if unit else quantity.label)


def _curves(axes: "Axes", result: Result) -> None:
    data = result.data
    along = _abscissa(data, data.axes[0])
    order = np.argsort(data[along.name])
    scale, label = _scale(data[along.name], along)
    x = data[along.name][order] / scale
    colours = dict(zip((q.name for q in data.channels), _COLOURS, strict=False))
    for channel in data.channels:
        name, colour = channel.name, colours[channel.name]
        values, errors = data[name][order], data.error(name)[order]
        style = "o" if result.fit or result.prediction else "o-"
        axes.errorbar(x, values, errors, fmt=style, ms=3.5, lw=1, color=colour, label=channel.label)
        if result.prediction:
            axes.plot(x, result.prediction[name][order], "--", lw=1, color=colour)
    for curve in result.fit.curves if result.fit else ():
        colour, own = colours.get(curve.name, "k"), None if curve.name in colours else curve.name
        axes.plot(curve.x / scale, curve.y, lw=1.2, color=colour, label=own)
        if own:
            axes.plot(x, data.mean(*colours)[0][order], "k+", ms=5, label="mean")
    if result.prediction:
        axes.plot([], [], "k--", lw=1, label="prediction")
    later = x[x > 0]
    if x[0] >= 0 and len(later) > 3 and later[-1] > 8 * np.median(later):
        axes.set_xscale("symlog", linthresh=later[0], linscale=0.4)
        axes.set_xlim(left=-0.3 * later[0])
    is_alone = len(data.channels) == 1
    shared = _SHARED_LABELS.get(data.channels[0].name, "2⟨S⟩ per spin")
    axes.set(xlabel=label, ylabel=data.channels[0].label if is_alone else shared)
    _name_couplings(axes, data)
    axes.grid(alpha=0.25)
    if not is_alone or result.prediction:
        axes.figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def _maps(result: Result) -> "Figure":
    picture = new_figure(12 if result.rates else 9, 4.2)
    panels = picture.subplots(1, 3 if result.rates else 2)
    data = result.data
    across, up = (_abscissa(data, axis) for axis in data.axes)
    # Cells need distinct positions, and rounding can give two requests one λ.
    if len(np.unique(data.on_grid(across.name)[:, 0])) < data.shape[0]:
        across = data.axes[0]
    order = np.ix_(*(np.argsort(data[axis.name]) for axis in data.axes))
    x, y = (data.on_grid(quantity.name)[order] for quantity in (across, up))
    (x_scale, x_label), (y_scale, y_label) = _scale(x, across), _scale(y, up)
    x, y = x / x_scale, y / y_scale
    lowest = min(np.nanmin(data[channel.name], initial=0) for channel in data.channels)
    for axes, (name, channels) in zip(panels, _GROUPS.items(), strict=False):
        values = data.mean(*channels)[0][order]
        mesh = axes.pcolormesh(_corners(x), _corners(y), values, vmin=lowest, vmax=1)
        if result.prediction:
            expected = result.prediction.mean(*channels)[0][order]
            lines = axes.contour(x, y, expected, 5, colors="w", linewidths=0.8, linestyles="--")
            axes.clabel(lines, fontsize=7)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_title(f"polarization along {name}", fontsize=10)
    picture.colorbar(mesh, ax=panels[1])
    if result.rates:
        _rates(panels[2], result, x[:, 0], order[0].ravel())
        panels[2].set(xlabel=x_label)
    for axes in panels:
        _name_couplings(axes, data)
    return picture


def _name_couplings(axes: "Axes", data: Data) -> None:
    """Their axis only numbers them, so the ticks say what they are."""
    if data.axes[0].name == "couplings":
        count = data.shape[0]
        ticks = np.arange(0, count, math.ceil(count / 5))
        asked = [data.on_grid(f"g{a}_requested").reshape(count, -1)[ticks, 0] for a in "xyz"]
        axes.set_xticks(ticks, ["\n".join(f"{g:z.3g}" for g in each) for each in np.array(asked).T])
        axes.set(xlabel="gx, gy, gz")


def _corners(centres: Reals) -> Reals:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def _rates(axes: "Axes", result: Result, x: Reals, order: NDArray[np.intp]) -> None:
    expected = result.prediction and decay_rates(result.prediction)
    for name, key, axis in (("x and y", "transverse", "x"), ("z", "longitudinal", "z")):
        rate, error = (getattr(result.rates, key + end)[order] / 1e3 for end in ("", "_error"))
        style = "o" if expected else "o-"
        axes.errorbar(x, rate, error, fmt=style, ms=3.5, lw=1, color=AXIS_COLOURS[axis], label=name)
        if expected:
            axes.plot(x, getattr(expected, key)[order] / 1e3, "--", lw=1, color=AXIS_COLOURS[axis])
    if expected:
        axes.plot([], [], "k--", lw=1, label="prediction")
    axes.set(ylabel="initial decay rate (1/ms)")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize=9)
