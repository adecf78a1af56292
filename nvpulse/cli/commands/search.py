"""`nvpulse search`: design new sequences for a sample."""

from pathlib import Path
from typing import Annotated

import typer

from nvpulse.cli import options
from nvpulse.cli.output import emit, progress_bar, report_written
from nvpulse.errors import InputError
from nvpulse.sequences import save

Preset = Annotated[
    str, typer.Option(metavar="NAME", help="decoupling, xxz, sensing, or auto to suit the sample.")
]
Rules = Annotated[
    str | None, typer.Option(metavar="a,b", help="Rules that winners must meet, not the preset's.")
]
SignalGaps = Annotated[int | None, typer.Option(help="Fix the AC signal's period at 2 or 4 gaps.")]
Gaps = Annotated[int, typer.Option(help="Most gaps in a period.")]
BlockGaps = Annotated[int | None, typer.Option(help="Gaps in a screened block. [default: 24]")]
Candidates = Annotated[int, typer.Option(help="Blocks to screen; 0 leaves the paper's steps out.")]
Time = Annotated[
    str | None,
    typer.Option("--time", metavar="TIME", help="Like 90s, 10min or 2h. [default: 60s]"),
]
Rounds = Annotated[
    int | None, typer.Option(help="Rounds of annealing; 0 for the paper's steps alone.")
]
Tasks = Annotated[int, typer.Option(help="Tasks in a round; raise it to fill a cluster.")]
Draws = Annotated[int | None, typer.Option(help="Draws in the final ranking.")]
Finalists = Annotated[int, typer.Option(help="Sequences in the final ranking.")]
Keep = Annotated[int, typer.Option(help="Winners to show and write.")]
Checkpoint = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save each round here, and resume from it.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the funnel.")]


def command(
    sample: options.SampleOption = "dense-nv",
    preset: Preset = "decoupling",
    rules: Rules = None,
    signal_gaps: SignalGaps = None,
    tau: options.Tau = None,
    t90: options.T90 = None,
    bench: options.OptionalBench = None,
    gaps: Gaps = 96,
    block_gaps: BlockGaps = None,
    candidates: Candidates = 2**22,
    time: Time = None,
    rounds: Rounds = None,
    tasks: Tasks = 16,
    draws: Draws = None,
    seed: options.Seed = 0,
    finalists: Finalists = 16,
    keep: Keep = 3,
    checkpoint: Checkpoint = None,
    scheduler: options.Scheduler = None,
    plot: Plot = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Design sequences for a sample: the paper's search, then annealing.

    -o best.toml writes the winners to best.toml, best-2.toml and so on, with their claims and the
    command that makes them. Without --tau and --t90, the sample's suggestions are used. Exits 2 if
    the rules are impossible, and 1 if nothing was found.

    \b
    Examples:
      nvpulse search --time 60s -o best.toml
      nvpulse search --rounds 0 --plot funnel.png
      nvpulse search --preset sensing --bench awg70002a --time 10min --checkpoint run.json
    """
    from nvpulse.design import search
    from nvpulse.drivers import load_bench
    from nvpulse.report.output import figure_format

    if plot is not None:
        figure_format(plot)
    _refuse_bad_places(output, plot, checkpoint)
    with progress_bar("Searching") as progress:
        result = search(
            sample,
            preset=preset,
            rules=rules,
            signal_gaps=signal_gaps,
            tau=tau,
            t90=t90,
            gaps=gaps,
            block_gaps=block_gaps,
            candidates=candidates,
            time=time,
            rounds=rounds,
            tasks=tasks,
            draws=draws,
            seed=seed,
            finalists=finalists,
            keep=keep,
            name="found" if output is None else output.stem,
            bench=None if bench is None else load_bench(bench),
            checkpoint=checkpoint,
            scheduler=scheduler,
            progress=progress,
        )
    if output is not None:
        for winner in result.winners:
            report_written(save(winner.sequence, output.with_stem(winner.sequence.name)))
    if plot is not None:
        result.plot(plot)
        report_written(plot)
    emit(result, as_json)


def _refuse_bad_places(output: Path | None, *others: Path | None) -> None:
    """A long search must not end in finding that it cannot write."""
    if output is not None and output.suffix.lower() != ".toml":
        raise InputError(f"-o {output}: winners are sequence files. End the name in .toml.")
    for path in filter(None, (output, *others)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
