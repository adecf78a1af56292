from nvpulse.cli import options, targets
from nvpulse.cli.output import emit, report_written
from nvpulse.drivers import load_bench
from nvpulse.sequences import SQUARE


def command(
    sequence: options.SequenceArgument,
    bench: options.OptionalBench = None,
    cycles: options.Cycles = "1",
    prepare: options.Prepare = "+x",
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Print one cycle's pulse table; with --bench and -o, write the instrument's own file.

    The file holds whole shots: one for each cycle count, start and readout sign.

    \b
    Examples:
      nvpulse compile dirac2
      nvpulse compile droid-r2d2 --lambda 0.5 --bench awg70002a --cycles 100 -o shot.seqx
    """
    from nvpulse.experiments.compilation import compile_sequence

    loaded = None if bench is None else load_bench(bench)
    shape = loaded.shape if loaded else SQUARE
    timed = options.timed_sequence(sequence, tau, t90, unit, shape)
    timed = targets.engineered(timed, lambda_, xyz, keep_disorder)
    counts = options.parse_cycles(cycles or "1")
    compiled = compile_sequence(timed, loaded, counts, starts=prepare.split(","))
    written = compiled.save(output) if output else ()
    emit(compiled, as_json)
    uploads = compiled.builds[0].uploads.values() if written else ()
    for path, upload in zip(written, uploads, strict=True):
        report_written(path, f"To play it by hand, {upload.by_hand}." if upload.by_hand else "")
