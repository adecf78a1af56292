from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any

import typer

from nvpulse.cli import options
from nvpulse.cli.measuring import Flags
from nvpulse.cli.output import report_written
from nvpulse.cli.protocols import ProtocolGroup
from nvpulse.errors import CheckError, NvpulseError
from nvpulse.units import parse_quantity

command = typer.Typer(cls=ProtocolGroup, no_args_is_help=True, rich_markup_mode=None)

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
    --protocols FILE adds protocols of your own.

    \b
    Examples:
      nvpulse run rabi -o rabi.png
      nvpulse run odmr --bench my-bench.yaml --hardware --save
      nvpulse run decay dirac2
      nvpulse run compare xy8 dirac2
    """


def _protocol(function: Callable[..., None]) -> Callable[..., None]:
    return command.command(function.__name__.replace("_", "-"))(function)


@_protocol
def odmr(
    flags: Flags,
    frequencies: Frequencies = None,
    t90: Drive = None,
    line: Annotated[
        str | None,
        typer.Option("--line", metavar="N", help="Of several lines, this number or frequency."),
    ] = None,
    save: Save = False,
) -> None:
    """Find every resonance with a weak π pulse.

    \b
    Examples:
      nvpulse run odmr --frequencies 2.84GHz:2.90GHz:61
      nvpulse run odmr --bench my-bench.yaml --line 2 --save
    """
    scanned = _scan(frequencies, "--frequencies", "Hz")
    _calibrate(flags, "odmr", save, frequencies=scanned, t90=t90, line=line)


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
    """Measure the errors of angle and phase, mixer offsets and the imbalance of + and −.

    \b
    Examples:
      nvpulse run pulse-error --bench my-bench.yaml --save
    """
    _calibrate(flags, "pulse-error", save, cycles=_counts(cycles), t90=t90)


@_protocol
def readout(
    flags: Flags,
    delays: Delays = None,
    width: Annotated[
        str | None,
        typer.Option("--width", metavar="TIME", help="Of the moving window. [default: 60ns]"),
    ] = None,
    t90: Drive = None,
    save: Save = False,
) -> None:
    """Find the laser's delay, and the signal window with the best signal to noise.

    \b
    Examples:
      nvpulse run readout --bench my-bench.yaml --save
    """
    scanned = _scan(delays, "--delays", "s")
    _calibrate(flags, "readout", save, delays=scanned, width=width, t90=t90)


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
    """Find T1, or a lower bound on it.

    \b
    Examples:
      nvpulse run t1 --sample my-sample.toml --delays 0:10ms:21
    """
    flags.show(flags.measure("t1", delays=_scan(delays, "--delays", "s"), t90=t90))


@_protocol
def decay(
    flags: Flags,
    sequence: options.SequenceArgument,
    timing: options.TimingFlags,
    cycles: options.Cycles = None,
) -> None:
    """Find the decay time of each axis, and T80, under a sequence.

    \b
    Examples:
      nvpulse run decay droid-r2d2 -o decay.png
    """
    _run(flags, "decay", sequence, timing, cycles=_counts(cycles))


@_protocol
def ac_sense(
    flags: Flags,
    sequence: options.SequenceArgument,
    timing: options.TimingFlags,
    amplitudes: Annotated[
        str | None, typer.Option("--amplitudes", metavar="LIST", help="Like 0:10uT:21.")
    ] = None,
    frequencies: Frequencies = None,
    cycles: Annotated[int | None, typer.Option("--cycles", help="[default: two periods]")] = None,
) -> None:
    """Find the AC response and the sensitivity in T/√Hz.

    \b
    Examples:
      nvpulse run ac-sense dirac2
      nvpulse run ac-sense xy8 --frequencies 8MHz:14MHz:31 --amplitudes 10uT
    """
    _run(
        flags,
        "ac-sense",
        sequence,
        timing,
        cycles=cycles,
        amplitudes=_scan(amplitudes, "--amplitudes", "T"),
        frequencies=_scan(frequencies, "--frequencies", "Hz"),
    )


@_protocol
def disorder_order(
    flags: Flags,
    sequence: options.SequenceArgument,
    timing: options.TimingFlags,
    cycles: options.Cycles = None,
    winding: Annotated[
        str, typer.Option("--winding", metavar="TIME", help="Three T2* or more.")
    ] = "200ns",
) -> None:
    """Measure local autocorrelations: wind, evolve, unwind.

    \b
    Examples:
      nvpulse run disorder-order droid-r2d2 --lambda 0.5
    """
    _run(flags, "disorder-order", sequence, timing, cycles=_counts(cycles), winding=winding)


def _run(
    flags: Flags, protocol: str, sequence: str, timing: options.TimingFlags, **keywords: Any
) -> None:
    keywords |= {"interaction": flags.interaction, **timing.keywords}
    flags.show(flags.measure(protocol, sequence, **keywords))


def _calibrate(flags: Flags, protocol: str, save: bool, **keywords: Any) -> None:
    """The result is shown even if saving fails, since it may have taken long to measure."""
    from nvpulse.drivers.calibration import require_savable

    path = flags.loaded_bench.path
    if save:
        require_savable(flags.loaded_bench, hardware=flags.hardware)
    result, status = flags.measure(protocol, **keywords), 0
    if save:
        try:
            saved = result.save_calibration()
        except NvpulseError as error:
            status = error.exit_status
            reason = "" if isinstance(error, CheckError) else f" {error}"
            typer.echo(f"{path} was left as it is.{reason}", err=True)
        else:
            origin = "" if flags.hardware else "These values are from an emulated run."
            report_written(path, origin)
            typer.echo(str(saved), err=True)
    flags.show(result)
    if status:
        raise typer.Exit(status)


def _scan(text: str | None, flag: str, unit: str) -> tuple[Fraction, ...] | None:
    if text is None:
        return None
    return options.parse_values(text, flag, lambda word, place: parse_quantity(word, unit, place))


def _counts(text: str | None) -> tuple[int, ...] | None:
    return None if text is None else options.parse_cycles(text)
