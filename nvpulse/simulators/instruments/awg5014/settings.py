"""The AWG5014C's settings, and the records of an .awg file that restore them."""

from collections.abc import Callable, Iterator

from nvpulse.simulators.instruments.scpi import ScpiError, Setting, number, one_of, switch

RATE = "[:SOURce#]:FREQuency[:CW]"
RANGE = "[:SOURce#]:VOLTage[:LEVel][:IMMediate][:AMPLitude]"
OFFSET = "[:SOURce#]:VOLTage[:LEVel][:IMMediate]:OFFSet"
MODE = "AWGControl:RMODe"
CLOCK = "AWGControl:CLOCk:SOURce"
TRIGGER = "TRIGger[:SEQuence]:"
MARKER = "[:SOURce#]:MARKer#:VOLTage[:LEVel][:IMMediate]:"
_REFERENCE = "[:SOURce#]:ROSCillator:"
DIRECT = "AWGControl:DOUTput#[:STATe]"

FILTER = "OUTPut#:FILTer[:LPASs]:FREQuency"
FEED = "[:SOURce#]:COMBine:FEED"
COUPLING = "INSTrument:COUPle:SOURce"

_SOURCES, _SIGNS = ("INTernal", "EXTernal"), ("POSitive", "NEGative")


def _rounded(low: float, high: float, form: str) -> Callable[[str], str]:
    """The instrument takes the nearest value that it can set, without an error."""
    return lambda text: format(float(number(low, high)(text)), form)


def _feed(text: str) -> str:
    return f'"{text and one_of("ESIGnal")(text)}"'


def _filter(text: str) -> str:
    hertz = 9.9e37 if text.upper() in ("INF", "INFINITY") else float(text)
    if hertz not in (20e6, 100e6, 9.9e37):
        raise ScpiError(-224, f"Illegal parameter value; {text}")
    return f"{hertz:.1e}"


SETTINGS = {
    RATE: Setting("1.2e9", _rounded(1e7, 1.2e9, ".7e")),
    RANGE: Setting("0.600", _rounded(0.02, 4.5, ".3f")),
    OFFSET: Setting("0.000", _rounded(-2.25, 2.25, ".3f")),
    MODE: Setting("CONT", one_of("CONTinuous", "TRIGgered", "GATed", "SEQuence")),
    CLOCK: Setting("INT", one_of(*_SOURCES)),
    MARKER + "HIGH": Setting("1.00", _rounded(-0.9, 2.7, ".2f")),
    MARKER + "LOW": Setting("0.00", _rounded(-1.0, 2.6, ".2f")),
    "[:SOURce#]:MARKer#:DELay": Setting("0", number(0, 1e-9)),
    "[:SOURce#]:SKEW": Setting("0", number(-5e-9, 5e-9)),
    FEED: Setting('""', _feed),
    "[:SOURce#]:WAVeform": Setting('""', lambda name: f'"{name}"'),
    FILTER: Setting("9.9e+37", _filter),
    DIRECT: Setting("0", switch),
    "AWGControl:DC#[:STATe]": Setting("0", switch),
    "AWGControl:DC#:VOLTage[:LEVel][:IMMediate]:OFFSet": Setting("0", number(-3, 5)),
    _REFERENCE + "SOURce": Setting("INT", one_of(*_SOURCES)),
    _REFERENCE + "TYPE": Setting("FIX", one_of("FIXed", "VARiable")),
    _REFERENCE + "FREQuency": Setting("1e7", number(1e7, 1e8)),
    _REFERENCE + "MULTiplier": Setting("1", number(1, 240)),
    COUPLING: Setting("NONE", one_of("NONE", "PAIR", "ALL")),
    TRIGGER + "WVALue": Setting("FIRS", one_of("FIRSt", "LAST")),
    TRIGGER + "SOURce": Setting("EXT", one_of(*_SOURCES)),
    TRIGGER + "SLOPe": Setting("POS", one_of(*_SIGNS)),
    TRIGGER + "POLarity": Setting("POS", one_of(*_SIGNS)),
    TRIGGER + "IMPedance": Setting("1000", number(50, 1000)),
    TRIGGER + "LEVel": Setting("1.4", number(-5, 5)),
    "EVENt:POLarity": Setting("POS", one_of(*_SIGNS)),
    "EVENt:IMPedance": Setting("1000", number(50, 1000)),
    "EVENt:LEVel": Setting("1.4", number(-5, 5)),
    "EVENt:JTIMing": Setting("ASYNC", one_of("SYNChronous", "ASYNChronous")),
}

# A record holds a number, or the position of a word, counted from 1.
_RECORDS: dict[str, tuple[str, tuple[str, ...]]] = {
    "SAMPLING_RATE": ("FREQ", ()),
    "RUN_MODE": ("AWGC:RMOD", ("CONT", "TRIG", "GAT", "SEQ")),
    "CLOCK_SOURCE": ("AWGC:CLOC:SOUR", ("INT", "EXT")),
    "REFERENCE_SOURCE": ("ROSC:SOUR", ("INT", "EXT")),
    "TRIGGER_SOURCE": ("TRIG:SOUR", ("EXT", "INT")),
    "TRIGGER_INPUT_SLOPE": ("TRIG:SLOP", ("POS", "NEG")),
    "TRIGGER_INPUT_IMPEDANCE": ("TRIG:IMP", ("50", "1000")),
    "TRIGGER_INPUT_THRESHOLD": ("TRIG:LEV", ()),
    **{
        f"{record}_{channel}": (header.replace("#", str(channel)), ())
        for channel in range(1, 5)
        for record, header in {
            "ANALOG_AMPLITUDE": "SOUR#:VOLT",
            "ANALOG_OFFSET": "SOUR#:VOLT:OFFS",
            "ANALOG_DIRECT_OUTPUT": "AWGC:DOUT#",
            "MARKER1_HIGH": "SOUR#:MARK1:VOLT:HIGH",
            "MARKER1_LOW": "SOUR#:MARK1:VOLT:LOW",
            "MARKER2_HIGH": "SOUR#:MARK2:VOLT:HIGH",
            "MARKER2_LOW": "SOUR#:MARK2:VOLT:LOW",
            "CHANNEL_STATE": "OUTP#",
        }.items()
    },
}


def commands_for(records: dict[str, float]) -> Iterator[str]:
    """The commands that have the same effect as a file's settings."""
    for name, (header, words) in _RECORDS.items():
        if (value := records.get(name)) is not None:
            choices: dict[float, str] = dict(enumerate(words, start=1))
            yield f"{header} {choices.get(value, value)}"
