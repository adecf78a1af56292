"""`nvpulse compare`: sequences side by side on one sample."""

from typing import Annotated

import typer

from nvpulse.cli import options
from nvpulse.cli.output import emit, progress_bar, report_written
from nvpulse.sequences import load


def command(
    sequences: Annotated[list[str], typer.Argument(metavar="SEQ...", help="Names or files.")],
    sample: options.SampleOption = "dense-nv",
    tau: options.Tau = None,
    t90: options.T90 = None,
    unit: options.Unit = None,
    spins: options.Spins = None,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Compare the rules, T80, AC sensitivity and robustness of sequences.

    Ratios are to the first sequence. Without --tau and --t90, a sequence that has no times of its
    own runs at those that the sample suggests. -o draws it all, with maps over detuning and
    rotation error.

    \b
    Examples:
      nvpulse compare droid-60 droid-r2d2 designed-dense -o comparison.png
      nvpulse compare dirac2 designed-dilute --sample dilute-nv --draws 4000
    """
    from nvpulse.design import compare
    from nvpulse.report.output import figure_format

    if output is not None:
        figure_format(output)
    with progress_bar("Comparing") as progress:
        comparison = compare(
            [load(sequence, unit=unit) for sequence in sequences],
            sample,
            tau=tau,
            t90=t90,
            spins=spins,
            draws=draws,
            seed=seed,
            scheduler=scheduler,
            progress=progress,
        )
    if output is not None:
        comparison.plot(output)
        report_written(output)
    emit(comparison, as_json)
