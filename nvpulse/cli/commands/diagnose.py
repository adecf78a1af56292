from typing import Annotated

import typer

from nvpulse.cli import options, targets
from nvpulse.cli.output import emit
from nvpulse.report.output import figure_format


def command(
    sequence: options.SequenceArgument,
    sample: options.SampleOption = "dense-nv",
    spins: Annotated[
        int | None, typer.Option(help="Draw a cluster of 1 to 4 spins from an ensemble.")
    ] = None,
    seed: options.Seed = 0,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Show a cluster's exact effective Hamiltonian beside Magnus orders 0, 1 and 2.

    The largest errors are named, with how they scale. An ensemble stands for its typical pair,
    unless --spins is given. -o draws the errors as bars.

    \b
    Examples:
      nvpulse diagnose droid-60 --sample pair
      nvpulse diagnose droid-r2d2 --spins 3 --lambda 0.5 -o errors.png
    """
    from nvpulse.design.diagnosis import diagnose
    from nvpulse.simulators.spins import load_sample

    if output is not None:
        figure_format(output)
    loaded = load_sample(sample)
    timed = options.timed_sequence(sequence, tau, t90, unit)
    timed = targets.engineered(timed, lambda_, xyz, keep_disorder, loaded.interaction)
    diagnosis = diagnose(timed, loaded, spins=spins, seed=seed)
    if output is not None:
        diagnosis.plot(output)
    emit(diagnosis, as_json)
