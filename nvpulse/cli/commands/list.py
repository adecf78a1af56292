from rich import box
from rich.table import Table
from rich.text import Text

from nvpulse.cli import options
from nvpulse.cli.output import console, print_json
from nvpulse.files import builtin_files
from nvpulse.sequences import RULE_NAMES, library


def command(as_json: options.Json = False) -> None:
    """List the built-in sequences, benches and samples.

    \b
    Examples:
      nvpulse list
      nvpulse list --json
    """
    sequences = library().values()
    others = {"benches": list(builtin_files("bench")), "samples": list(builtin_files("sample"))}
    if as_json:
        print_json({"sequences": [sequence.to_dict() for sequence in sequences], **others})
        return
    table = Table("sequence", "pulses", "rules claimed", "source", box=box.SIMPLE_HEAD)
    table.columns[0].no_wrap = True
    for sequence in sequences:
        claimed = f"{len(sequence.claims)} of {len(RULE_NAMES)}"
        table.add_row(sequence.name, str(len(sequence.pulses)), claimed, Text(sequence.source))
    console().print(table)
    for kind, names in others.items():
        console().print(f"{kind.capitalize()}: {', '.join(names)}")
