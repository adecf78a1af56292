"""`nvpulse phase-cycle`: a sequence played several times, with its phases advanced."""

from typing import Annotated

import typer

from nvpulse.cli import options
from nvpulse.cli.output import emit, report_written
from nvpulse.sequences import load, save
from nvpulse.theory import phase_cycle


def command(
    sequence: options.SequenceArgument,
    steps: Annotated[int, typer.Option(help="Periods in the phase cycle.")] = 4,
    unit: options.Unit = None,
    output: options.SequenceOutput = None,
    as_json: options.Json = False,
) -> None:
    """Play a sequence's period four times, with every phase advanced by 90° each time.

    That cancels most errors that depend on a pulse's phase. -o writes the new sequence.

    \b
    Examples:
      nvpulse phase-cycle designed-dense -o cycled.toml
    """
    cycled = phase_cycle(load(sequence, unit=unit), steps)
    if output is not None:
        report_written(save(cycled, output))
    emit(cycled, as_json)
