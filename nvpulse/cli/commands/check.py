from nvpulse.cli import options
from nvpulse.cli.output import emit


def command(
    sequence: options.SequenceArgument,
    require: options.Require = "",
    strict: options.Strict = False,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    unit: options.Unit = None,
    as_json: options.Json = False,
) -> None:
    """Check a sequence against the eleven decoupling rules.

    \b
    Examples:
      nvpulse check dirac2 --strict
    """
    from nvpulse.theory import check

    timed = options.timed_sequence(sequence, tau, t90, lambda_, unit)
    report = check(timed, require=require, strict=strict)
    emit(report, as_json, passed=report.passed)
