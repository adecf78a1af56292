from typing import Annotated

import typer

from nvpulse.cli import options
from nvpulse.cli.output import console, emit, print_json
from nvpulse.errors import InputError
from nvpulse.sequences import SQUARE
from nvpulse.theory import Scales, check, explain
from nvpulse.theory.interactions import Interaction, native_couplings
from nvpulse.theory.timing import timed


def command(
    sequence: options.SequenceArgument,
    timing: options.TimingFlags,
    require: options.Require = "",
    strict: options.Strict = False,
    interaction: Annotated[
        str | None,
        typer.Option(
            metavar="FORM", help="nv, dipolar or GX,GY,GZ. [default: the sample's, or nv]"
        ),
    ] = None,
    sample: options.OptionalSample = None,
    bench: options.OptionalBench = None,
    table: Annotated[bool, typer.Option("--table", help="Add the paper's Table I.")] = False,
    output: options.PictureOutput = None,
    as_json: options.Json = False,
) -> None:
    """Check a sequence against the eleven decoupling rules, and explain the result.

    It fails, with status 1, if the ideal reading of a claimed or required rule is not zero. A
    sequence without `claims` is held to the four rules of order 0, and one with `claims = []` to
    none. --sample gives each residual in Hz, --bench checks the timing as rounded for that
    instrument, and -o draws the running sums.

    \b
    Examples:
      nvpulse check dirac2 --strict
      nvpulse check droid-60 --require disorder-heisenberg -o sums.png
      nvpulse check droid-r2d2 --lambda 0.5 --sample dense-nv
    """
    scales = _scales(sample)
    form = _interaction(interaction, scales)
    if bench is None:
        instrument = None
    else:
        from nvpulse.drivers import load_bench

        instrument = load_bench(bench)
    shape = instrument.shape if instrument else SQUARE
    asked = timed(sequence, shape=shape, interaction=form, **timing.keywords)
    grid = instrument.on_grid(asked) if instrument else None
    report = check(grid.timed if grid else asked, require=require, strict=strict, interaction=form)
    explanation = explain(report, scales=scales, table=table)
    if output is not None:
        explanation.plot(output)
    if grid and as_json:
        print_json({**explanation.to_dict(), "grid": grid.to_dict()})
        raise typer.Exit(0 if report.passed else 1)
    if grid:
        console().print(grid, "")
    emit(explanation, as_json, passed=report.passed)


def _scales(sample: str | None) -> Scales | None:
    if sample is None:
        return None
    from nvpulse.design.diagnosis import sample_scales

    return sample_scales(sample)


def _interaction(flag: str | None, scales: Scales | None) -> Interaction:
    if scales is None:
        return flag or "nv"
    if flag and native_couplings(flag) != native_couplings(scales.interaction):
        raise InputError(f"--interaction differs from that of {scales.name}. Give one of them.")
    return scales.interaction
