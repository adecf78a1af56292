from nvpulse.cli import options, targets
from nvpulse.cli.output import emit, progress_bar, report_written
from nvpulse.drivers import load_bench
from nvpulse.report.page import check_output, write_output
from nvpulse.simulators.spins import load_sample


def command(
    sequence: options.SequenceArgument,
    bench: options.BenchOption = "awg70002a",
    sample: options.SampleOption = "dense-nv",
    cycles: options.Cycles = None,
    require: options.Require = "",
    strict: options.Strict = False,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
    spins: options.Spins = None,
    draws: options.Draws = None,
    engine: options.Engine = "auto",
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Play a sequence through driver, emulator and simulated spins, and give a verdict.

    It never contacts a real address. -o writes a page for the lab book (.html) or a picture.

    \b
    Examples:
      nvpulse dry-run droid-r2d2 -o report.html
      nvpulse dry-run dirac2 --bench pulseblaster --cycles 0:40:11 -o dry-run.png
    """
    if output:
        check_output(output)
    loaded = load_bench(bench)
    timed = options.timed_sequence(sequence, tau, t90, unit, loaded.shape)
    diamond = load_sample(sample)
    timed = targets.engineered(timed, lambda_, xyz, keep_disorder, diamond.interaction)
    counts = None if cycles is None else options.parse_cycles(cycles)
    from nvpulse.experiments.dry_run import dry_run

    with progress_bar("Simulating") as progress:
        run = dry_run(
            timed,
            loaded,
            diamond,
            counts,
            require=require,
            strict=strict,
            engine=engine,
            seed=seed,
            spins=spins,
            draws=draws,
            scheduler=scheduler,
            progress=progress,
        )
    if output:
        write_output(run, output)
        report_written(output)
    emit(run, as_json, passed=run.passed)
