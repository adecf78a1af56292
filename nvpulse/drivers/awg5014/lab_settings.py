"""Settings that suit a lab's cabling. Loading an .awg file would reset them to factory values."""

from collections.abc import Iterator, Mapping

from qcodes.instrument_drivers.tektronix import TektronixAWG5014


def read_lab_settings(awg: TektronixAWG5014) -> dict[str, str]:
    """Each value by its SCPI header, in an order in which they can be set."""
    return {header: awg.ask(f"{header}?").strip() for header in _headers(awg)}


def put_back(awg: TektronixAWG5014, settings: Mapping[str, str], in_use: tuple[int, ...]) -> None:
    """Set what has changed, except the range of the channels `in_use`, which is the program's."""
    programs = {header for number in in_use for header in _range_headers(number)}
    for header, value in settings.items():
        if header not in programs and awg.ask(f"{header}?").strip() != value:
            awg.write(f"{header} {value}")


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
