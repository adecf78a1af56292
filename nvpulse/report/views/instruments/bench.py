"""A bench's wiring."""

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nvpulse.drivers import Bench
from nvpulse.units import format_quantity, format_time


def terminal(bench: Bench) -> RenderableType:
    table = Table("role", "port", "delay", box=box.SIMPLE_HEAD)
    for role, wire in bench.settings.wiring.wires.items():
        table.add_row(role, Text(wire.port), format_time(wire.delay))
    rate = format_quantity(bench.settings.sample_rate, "S/s")
    return Group(Text.assemble((bench.name, "bold"), f": {rate}, {bench.shape.kind} pulses"), table)
