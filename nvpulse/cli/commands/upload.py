from typing import Annotated

import typer

from nvpulse.cli import options, targets
from nvpulse.cli.output import emit, progress_bar
from nvpulse.drivers import load_bench


def command(
    sequence: options.SequenceArgument,
    bench: options.BenchOption = "awg70002a",
    address: options.Addresses = None,
    cycles: options.Cycles = "1",
    prepare: options.Prepare = "+x",
    start: Annotated[bool, typer.Option("--start", help="Switch on and play.")] = False,
    force: options.Force = False,
    require: options.Require = "",
    strict: options.Strict = False,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
    as_json: options.Json = False,
) -> None:
    """Check, dry-run, send and read back. The outputs stay off unless --start is given.

    \b
    Examples:
      nvpulse upload dirac2 --bench my-bench.yaml --cycles 20
      nvpulse upload droid-r2d2 --bench my-bench.yaml --cycles 0:40:21 --prepare +x,+z --start
    """
    loaded = load_bench(bench).with_addresses(address or ())
    timed = options.timed_sequence(sequence, tau, t90, unit, loaded.shape)
    timed = targets.engineered(timed, lambda_, xyz, keep_disorder)
    counts = options.parse_cycles(cycles or "1")
    from nvpulse.experiments.upload import upload

    with progress_bar("Uploading") as progress:
        uploaded = upload(
            timed,
            loaded,
            counts,
            starts=prepare.split(","),
            start=start,
            force=force,
            require=require,
            strict=strict,
            progress=progress,
        )
    emit(uploaded, as_json)
