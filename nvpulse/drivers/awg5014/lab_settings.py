"""The settings that can change the output, and those that suit a lab's cabling.

Loading an .awg file resets whatever it leaves out, so the lab's are read first and put back.
"""

from collections.abc import Iterable, Iterator, Mapping

from qcodes.instrument_drivers.tektronix import TektronixAWG5014

from nvpulse.drivers.awg5014.encoding import ANALOG, MARKERS, AwgUpload
from nvpulse.drivers.expected import Expected, neutral
from nvpulse.drivers.tektronix import TRIGGER_LEVEL, marker_settings

_DIRECT_RANGE = 0.6  # volts peak to peak (tm_devices, signal_generators.md)
_NO_FILTER = 9.9e37


def lab_settings(ports: Iterable[str], peak_to_peak: float = 0) -> Iterator[Expected]:
    for port in ports:
        if port in MARKERS:
            yield from marker_settings(*MARKERS[port], delay_step=50e-12)
            continue
        channel, may_be_direct = ANALOG[port], peak_to_peak <= _DIRECT_RANGE
        yield Expected(f"AWGControl:DOUTput{channel}:STATe", 0, harmless=(0, may_be_direct))
        yield neutral(f"OUTPut{channel}:FILTer:FREQuency", _NO_FILTER)
        yield neutral(f"SOURce{channel}:COMBine:FEED", '""')
        yield neutral(f"SOURce{channel}:SKEW", 0, 2.5e-12)


def settings(upload: AwgUpload) -> Iterator[Expected]:
    file, program = upload.file, upload.program
    yield Expected("AWGControl:RMODe", "SEQ")
    yield Expected("AWGControl:CLOCk:SOURce", "INT")
    yield Expected("INSTrument:COUPle:SOURce", "NONE")
    yield Expected("SOURce1:FREQuency", file.sample_rate)
    yield from lab_settings(program.ports, file.peak_to_peak)
    for channel in file.channels:
        amplitude, offset = _range_headers(channel)
        if f"ch{channel}" in program.ports:
            yield Expected(amplitude, file.peak_to_peak, 1e-4)
        yield Expected(offset, 0, 1e-4)
    if program.triggered:
        # QCoDeS's writer and parser disagree on which code in the file means external.
        yield Expected("TRIGger:SOURce", "EXT")
        yield from (Expected("TRIGger:SLOPe", "POS"), Expected("TRIGger:WVALue", "FIRS"))
        yield TRIGGER_LEVEL


def read_lab_settings(awg: TektronixAWG5014) -> dict[str, str]:
    """Each value by its SCPI header, in an order in which they can be set."""
    return {header: awg.ask(f"{header}?").strip() for header in _headers(awg)}


def put_back(awg: TektronixAWG5014, settings: Mapping[str, str], in_use: tuple[int, ...]) -> None:
    """Set what has changed, except the range of the channels `in_use`, which is the program's."""
    programs = {header for number in in_use for header in _range_headers(number)}
    for header, value in settings.items():
        if header not in programs and awg.ask(f"{header}?").strip() != value:
            awg.write_raw(f"{header} {value}")


def _headers(awg: TektronixAWG5014) -> Iterator[str]:
    for key in ("TYPE", "FREQuency", "MULTiplier", "SOURce"):
        yield f"SOURce1:ROSCillator:{key}"
    yield from ("TRIGger:IMPedance", "TRIGger:LEVel")
    for number in range(1, awg.num_channels + 1):
        yield from (f"AWGControl:DOUTput{number}:STATe", f"OUTPut{number}:FILTer:FREQuency")
        yield from (f"SOURce{number}:COMBine:FEED", f"SOURce{number}:SKEW")
        yield from (*_range_headers(number), f"AWGControl:DC{number}:VOLTage:OFFSet")
        for marker in (f"SOURce{number}:MARKer1", f"SOURce{number}:MARKer2"):
            high, low = f"{marker}:VOLTage:HIGH", f"{marker}:VOLTage:LOW"
            # On the way from the factory values, high must stay above low.
            yield from (low, high) if float(awg.ask(f"{low}?")) < 0 else (high, low)
            yield f"{marker}:DELay"
    yield "AWGControl:DC:STATe"


def _range_headers(number: int) -> tuple[str, str]:
    return f"SOURce{number}:VOLTage:AMPLitude", f"SOURce{number}:VOLTage:OFFSet"
