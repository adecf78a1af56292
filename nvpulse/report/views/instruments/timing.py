"""What an instrument's grid did to the timing."""

from collections.abc import Iterable

from rich.console import Group, RenderableType
from rich.text import Text

from nvpulse.compiler import GridTiming, Rounding
from nvpulse.units import format_quantity, format_time

_MOST_LISTED = 12


def terminal(timing: GridTiming, roundings: Iterable[Rounding] | None = None) -> RenderableType:
    """`roundings` replaces the cycle's own list, to include the rest of a shot."""
    if timing.tick is None:
        return Group()
    changes = list(timing.roundings if roundings is None else roundings)
    grid = f"{format_quantity(1 / timing.tick, 'S/s')}, a tick of {format_time(timing.tick)}"
    lines = [Text(f"Rounded to {grid}:" if changes else f"Nothing was rounded at {grid}.")]
    lines += [Text(f"  {change}", "yellow") for change in changes[:_MOST_LISTED]]
    if len(changes) > _MOST_LISTED:
        lines.append(Text(f"  and {len(changes) - _MOST_LISTED} more; --json lists all", "yellow"))
    if timing.lambdas and timing.roundings:
        lines.append(Text("  λ: {:.6g} → {:.6g}".format(*timing.lambdas), "yellow"))
    if timing.nearest_exact_tau:
        lines.append(
            Text(f"  No gap is rounded at τ = {format_time(timing.nearest_exact_tau, 9)}.")
        )
    return Group(*lines)
