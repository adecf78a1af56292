"""`nvpulse simulate`: spins under a sequence, with no instrument."""

from typing import Annotated

import typer

from nvpulse.cli import options, targets
from nvpulse.cli.output import emit, progress_bar

Correlation = Annotated[
    str | None,
    typer.Option(
        "--correlation",
        metavar="KIND",
        help="Infinite-temperature autocorrelation instead of polarization: total or local.",
    ),
]


def command(
    sequence: options.SequenceArgument,
    cycles: options.Cycles = None,
    sample: options.SampleOption = "dense-nv",
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
    spins: options.Spins = None,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    engine: options.Engine = "auto",
    correlation: Correlation = None,
    scheduler: options.Scheduler = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Simulate spins under a sequence, ideally prepared and read.

    Prints the polarization after starts along x, y and z; -o draws it. The engines are exact,
    lindblad, state-vector, dtwa and dtwa-average.

    \b
    Examples:
      nvpulse simulate droid-r2d2 -o decay.png
      nvpulse simulate dirac2 --sample trio --cycles 1,4,16 --json
      nvpulse simulate droid-r2d2 --lambda 0.5 --spins 200 --engine dtwa-average
    """
    from nvpulse.report.output import figure_format
    from nvpulse.simulators.spins import load_sample, simulate

    if output is not None:
        figure_format(output)
    loaded = load_sample(sample)
    timed = options.timed_sequence(sequence, tau, t90, unit)
    timed = targets.engineered(timed, lambda_, xyz, keep_disorder, loaded.interaction)
    counts = None if cycles is None else options.parse_cycles(cycles)
    with progress_bar("Simulating") as progress:
        dynamics = simulate(
            timed,
            loaded,
            counts,
            engine=engine,
            seed=seed,
            spins=spins,
            draws=draws,
            scheduler=scheduler,
            progress=progress,
            correlation=correlation,
        )
    if output is not None:
        dynamics.plot(output)
    emit(dynamics, as_json)
