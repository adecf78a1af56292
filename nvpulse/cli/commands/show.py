from nvpulse.cli import options, targets
from nvpulse.cli.output import emit


def command(
    sequence: options.SequenceArgument,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Draw a sequence's frames and pulses; with -o, as a block diagram.

    \b
    Examples:
      nvpulse show droid-r2d2
      nvpulse show matrix.csv --unit ns -o diagram.svg
    """
    timed = options.timed_sequence(sequence, tau, t90, unit)
    timed = targets.engineered(timed, lambda_, xyz, keep_disorder)
    if output:
        timed.plot(output)
    emit(timed, as_json)
