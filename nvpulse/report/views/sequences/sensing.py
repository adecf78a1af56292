"""A sequence's response to an AC field."""

from typing import TYPE_CHECKING

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.report.output import AXIS_COLOURS, new_figure, plot_text
from nvpulse.report.views.sequences.rules import heading, plain_table, vector
from nvpulse.theory import Sensing, ac_response, filter_function
from nvpulse.units import format_frequency

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def terminal(sensing: Sensing) -> RenderableType:
    width = format_frequency(sensing.width_hz, 4) if sensing.width_hz else "too broad to define"
    facts = Table.grid(padding=(0, 2))
    facts.add_row("Resonance", format_frequency(sensing.resonance_hz))
    facts.add_row("Width (FWHM)", f"{width} with --cycles {sensing.cycles}")
    facts.add_row("Signal", f"B·cos(2πνt + {sensing.phase_deg:.4g}°), from the first cycle's start")
    facts.add_row("Average field", f"{vector(sensing.field)} B, of size {sensing.strength:.4f} B")
    facts.add_row("Prepare along", vector(sensing.preparation))
    facts.add_row("Read along", vector(sensing.readout))
    facts.add_row("Static field", f"{vector(sensing.static_field)} B")
    lines = plain_table("other lines", "size", "field", "phase")
    for line in sensing.harmonics:
        where, phase = format_frequency(line.frequency_hz), f"{line.phase_deg:.4g}°"
        lines.add_row(where, f"{line.strength:.4f}", vector(line.field), phase)
    notes = map(Text, sensing.timed.sequence.notes)
    return Group(heading(sensing.timed), *notes, "", facts, "", lines)


def figure(sensing: Sensing) -> "Figure":
    timed, centre = sensing.timed, sensing.resonance_hz
    width = sensing.width_hz or centre
    lines = [centre, *(line.frequency_hz for line in sensing.harmonics)]
    # Lines may be far narrower than any even grid, so each gets points of its own.
    around = np.add.outer(lines, width * np.linspace(-3, 3, 49)).ravel()
    wide = np.union1d(np.linspace(0, 3.4 * centre, 3000), around)
    wide = wide[(wide >= 0) & (wide <= 3.4 * centre)]
    near = width * np.linspace(-4, 4, 401)
    picture = new_figure(11, 4)
    spectrum, resonance = picture.subplots(1, 2, width_ratios=(2, 1))
    filtered = filter_function(timed, wide, cycles=sensing.cycles)
    spectrum.plot(wide / 1e6, filtered * 1e12, color="0.2", linewidth=0.8)
    spectrum.set(xlabel="frequency (MHz)", ylabel="filter function (µs²)")
    response = np.abs(ac_response(timed, centre + near, cycles=sensing.cycles))
    for size, (axis, colour), style in zip(
        response.T, AXIS_COLOURS.items(), ("-", "--", ":"), strict=True
    ):
        resonance.plot(near / 1e3, size, style, color=colour, label=axis)
    resonance.set(xlabel=f"offset from {format_frequency(centre)} (kHz)", ylabel="|response|")
    resonance.legend(frameon=False)
    cycles = f"{sensing.cycles:,} cycle{'s' * (sensing.cycles > 1)}"
    picture.suptitle(f"{plot_text(timed.name)}, {cycles}")
    return picture
