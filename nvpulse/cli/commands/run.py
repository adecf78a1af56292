from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any

import typer

from nvpulse.cli import options, targets
from nvpulse.cli.measuring import Flags, with_flags
from nvpulse.cli.output import report_written
from nvpulse.sequences import TimedSequence
from nvpulse.units import parse_quantity

command = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

Save = Annotated[bool, typer.Option("--save", help="Write the calibration into the bench file.")]
Delays = Annotated[
    str | None, typer.Option("--delays", metavar="LIST", help="Free times, like 0:2us:41.")
]
Frequencies = Annotated[
    str | None, typer.Option("--frequencies", metavar="LIST", help="START:STOP:POINTS or a list.")
]
Drive = Annotated[
    str | None,
    typer.Option("--t90", metavar="TIME", help="Sets the drive. [default: from the calibration]"),
]


@command.callback()
def _group() -> None:
    """Run a calibration or a protocol, and fit it. It is emulated unless --hardware is given.

    Every run goes into a QCoDeS database. A fit that fails says why, and exits 1.

    \b
    Examples:
      nvpulse run rabi -o rabi.png
      nvpulse run odmr --bench my-bench.yaml --hardware --save
      nvpulse run decay dirac2
    """


def _protocol(function: Callable[..., None]) -> Callable[..., None]:
    return command.command(function.__name__.replace("_", "-"))(with_flags(function))


@_protocol
def odmr(
    flags: Flags, frequencies: Frequencies = None, t90: Drive = None, save: Save = False
) -> None:
    """Find the resonance with a weak π pulse.

    \b
    Examples:
      nvpulse run odmr --frequencies 2.84GHz:2.90GHz:61
    """
    scanned = _scan(frequencies, "--frequencies", "Hz")
    _calibrate(flags, "odmr", save, frequencies=scanned, t90=t90)


@_protocol
def rabi(
    flags: Flags,
    durations: Annotated[
        str | None, typer.Option("--durations", metavar="LIST", help="Like 0:200ns:51.")
    ] = None,
    t90: Drive = None,
    save: Save = False,
) -> None:
    """Find t90 from Rabi oscillations.

    \b
    Examples:
      nvpulse run rabi --bench my-bench.yaml --save
    """
    _calibrate(flags, "rabi", save, durations=_scan(durations, "--durations", "s"), t90=t90)


@_protocol
def ramsey(flags: Flags, delays: Delays = None, t90: Drive = None, save: Save = False) -> None:
    """Find the detuning, with its sign, and T2*.

    \b
    Examples:
      nvpulse run ramsey --delays 0:200ns:41
    """
    _calibrate(flags, "ramsey", save, delays=_scan(delays, "--delays", "s"), t90=t90)


@_protocol
def pulse_error(
    flags: Flags, cycles: options.Cycles = None, t90: Drive = None, save: Save = False
) -> None:
    """Amplify and measure the errors of angle and phase.

    \b
    Examples:
      nvpulse run pulse-error --bench my-bench.yaml --save
    """
    _calibrate(flags, "pulse-error", save, cycles=_counts(cycles), t90=t90)


@_protocol
def echo(flags: Flags, delays: Delays = None, t90: Drive = None) -> None:
    """Find T2 with a Hahn echo.

    \b
    Examples:
      nvpulse run echo --delays 0:20us:41
    """
    flags.show(flags.measure("echo", delays=_scan(delays, "--delays", "s"), t90=t90))


@_protocol
def t1(flags: Flags, delays: Delays = None, t90: Drive = None) -> None:
    """Find T1. dense-nv has none, so give a sample with `t1`.

    \b
    Examples:
      nvpulse run t1 --sample my-sample.toml --delays 0:10ms:21
    """
    flags.show(flags.measure("t1", delays=_scan(delays, "--delays", "s"), t90=t90))


@_protocol
def decay(
    flags: Flags,
    sequence: options.SequenceArgument,
    cycles: options.Cycles = None,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
) -> None:
    """Find the decay time and T80 under a sequence.

    \b
    Examples:
      nvpulse run decay droid-r2d2 -o decay.png
    """
    timed = _timed(flags, (sequence, tau, t90, lambda_, unit), xyz, keep_disorder)
    flags.show(flags.measure("decay", timed, cycles=_counts(cycles)))


@_protocol
def ac_sense(
    flags: Flags,
    sequence: options.SequenceArgument,
    amplitudes: Annotated[
        str | None, typer.Option("--amplitudes", metavar="LIST", help="Like 0:10uT:21.")
    ] = None,
    frequencies: Frequencies = None,
    cycles: Annotated[int | None, typer.Option("--cycles", help="[default: two periods]")] = None,
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
) -> None:
    """Find the AC response and the sensitivity in T/√Hz.

    \b
    Examples:
      nvpulse run ac-sense dirac2
      nvpulse run ac-sense xy8 --frequencies 8MHz:14MHz:31 --amplitudes 10uT
    """
    result = flags.measure(
        "ac-sense",
        _timed(flags, (sequence, tau, t90, lambda_, unit), xyz, keep_disorder),
        cycles=cycles,
        amplitudes=_scan(amplitudes, "--amplitudes", "T"),
        frequencies=_scan(frequencies, "--frequencies", "Hz"),
    )
    flags.show(result)


@_protocol
def disorder_order(
    flags: Flags,
    sequence: options.SequenceArgument,
    cycles: options.Cycles = None,
    winding: Annotated[
        str, typer.Option("--winding", metavar="TIME", help="Three T2* or more.")
    ] = "200ns",
    tau: options.Tau = None,
    t90: options.T90 = None,
    lambda_: options.Lambda = None,
    xyz: targets.Xyz = None,
    keep_disorder: targets.KeepDisorder = None,
    unit: options.Unit = None,
) -> None:
    """Measure local autocorrelations: wind, evolve, unwind.

    \b
    Examples:
      nvpulse run disorder-order droid-r2d2 --lambda 0.5
    """
    timed = _timed(flags, (sequence, tau, t90, lambda_, unit), xyz, keep_disorder)
    flags.show(flags.measure("disorder-order", timed, cycles=_counts(cycles), winding=winding))


def _calibrate(flags: Flags, protocol: str, save: bool, **keywords: Any) -> None:
    from nvpulse.drivers.calibration import require_own_file

    if save:
        require_own_file(flags.loaded_bench)
    result = flags.measure(protocol, **keywords)
    if save and result.passed:
        written = result.save_calibration()
        changes = ", ".join(f"{key}: {value}" for key, value in written.items())
        origin = "" if flags.hardware else " These values are from an emulated run."
        report_written(flags.loaded_bench.path, f"{changes}.{origin}")
    elif save:
        typer.echo(f"{flags.loaded_bench.path} was left as it is.", err=True)
    flags.show(result)


def _timed(
    flags: Flags, described: tuple[str, Any, Any, Any, Any], xyz: str | None, kept: str | None
) -> TimedSequence:
    sequence, tau, t90, lambda_, unit = described
    timed = options.timed_sequence(sequence, tau, t90, unit, flags.loaded_bench.shape)
    return targets.engineered(timed, lambda_, xyz, kept, flags.interaction)


def _scan(text: str | None, flag: str, unit: str) -> tuple[Fraction, ...] | None:
    if text is None:
        return None
    return options.parse_values(text, flag, lambda word, place: parse_quantity(word, unit, place))


def _counts(text: str | None) -> tuple[int, ...] | None:
    return None if text is None else options.parse_cycles(text)
