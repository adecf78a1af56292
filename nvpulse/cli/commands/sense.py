from typing import Annotated

import typer

from nvpulse.cli import options, targets
from nvpulse.cli.output import emit
from nvpulse.errors import InputError
from nvpulse.report.output import figure_format
from nvpulse.theory import sense, tune
from nvpulse.units import parse_frequency


def command(
    sequence: options.SequenceArgument,
    cycles: Annotated[
        int | None, typer.Option(help="Cycles that sense. [default: ten periods]")
    ] = None,
    frequency: Annotated[
        str | None,
        typer.Option(
            "--frequency", metavar="FREQUENCY", help="Solve for the τ that resonates here."
        ),
    ] = None,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Find the AC field that a sequence senses, and how to prepare the spins for it.

    -o draws the filter function and the vector response.

    \b
    Examples:
      nvpulse sense dirac2 --cycles 100 -o filter.png
      nvpulse sense xy8 --frequency 2MHz
    """
    if output is not None:
        figure_format(output)
    if frequency is not None and tau is not None:
        raise InputError("--frequency solves for τ, so it cannot go with --tau. Give one of them.")
    wanted = None if frequency is None else parse_frequency(frequency, "--frequency")
    timed = options.timed_sequence(sequence, tau, t90, unit=unit)
    if wanted is not None:
        timed = tune(timed, wanted)  # first, since τ decides which targets can be reached
    timed = targets.engineered(timed, lambda_, xyz, keep_disorder)
    sensing = sense(timed, cycles=cycles, frequency=wanted)
    if output is not None:
        sensing.plot(output)
    emit(sensing, as_json)
