"""The QCoDeS driver."""

import inspect
import math
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from qcodes.instrument_drivers.tektronix import TektronixAWG5014

from nvpulse.compiler import Clocking
from nvpulse.drivers.awg5014.awg_file import AwgFile
from nvpulse.drivers.awg5014.encoding import ANALOG, MARKERS, PEAK, Awg5014Limits, AwgUpload, encode
from nvpulse.drivers.awg5014.lab_settings import put_back, read_lab_settings
from nvpulse.drivers.generator import (
    NAME_PREFIX,
    Capabilities,
    Init,
    PortProgram,
    Upload,
    comes_true,
    require_sample_rate,
)
from nvpulse.drivers.visa import ScpiGenerator
from nvpulse.errors import InputError, InstrumentError, LimitError, Violation, quote
from nvpulse.files import validate
from nvpulse.types import Progress
from nvpulse.units import format_quantity

_FOLDER = "C:\\Users\\OEM\\Documents"
_OUR_FILES = re.compile(rf'"({NAME_PREFIX}[a-z2-7]+\.awg),')
_RATE_DIGITS = 8
_ELEMENTS_READ_BACK = 24


class AWG5014C(ScpiGenerator, TektronixAWG5014):
    """Ports `ch1` to `ch4` and their markers `ch1_m1` to `ch4_m2`.

    `limits` overrides `Awg5014Limits`; `load_timeout` is in seconds.
    """

    emulator = "nvpulse.simulators.instruments.awg5014.AWG5014CEmulator"
    default_terminator = "\n"  # without one, every query on a socket times out
    default_timeout = 10

    def __init__(
        self, name: str, address: str, *, limits: Init | None = None, **kwargs: Any
    ) -> None:
        self.limits = _limits({"limits": limits})
        self._in_use: tuple[int, ...] = ()
        self._to_put_back: dict[str, str] = {}
        super().__init__(name, address, **kwargs)

    @classmethod
    def capabilities(cls, sample_rate: Fraction, init: Init) -> Capabilities:
        require_sample_rate(sample_rate, 10**7, 12 * 10**8)
        if (nearest := Fraction(f"{float(sample_rate):.{_RATE_DIGITS}g}")) != sample_rate:
            problem = f"the instrument sets its clock to only {_RATE_DIGITS} digits"
            remedy = f"The nearest rate is {format_quantity(nearest, 'S/s', _RATE_DIGITS)}"
            raise LimitError([Violation("sample_rate", "sample rate", problem, remedy)])
        clocking = Clocking(shortest=_limits(init).min_points)
        return Capabilities(tuple(ANALOG), tuple(MARKERS), PEAK, clocking)

    @classmethod
    def encode(cls, program: PortProgram, init: Init) -> AwgUpload:
        return encode(program, _limits(init))

    def load(self, upload: Upload, progress: Progress) -> None:
        assert isinstance(upload, AwgUpload)
        self._in_use = ()
        self.make_safe()
        self.errors()  # whatever was queued before is not about this upload
        self.change_folder(_FOLDER)
        for name in _OUR_FILES.findall(self.get_filenames()):
            self.write(f'MMEMory:DELete "{name}"')
        self.write_block(f'MMEMory:DATA "{upload.name}.awg"', upload.content, progress)
        self.wait_until_done()
        # Loading a file resets what it leaves out. After a fault, the first reading stands.
        self._to_put_back = self._to_put_back or read_lab_settings(self)
        self.load_awg_file(f"{_FOLDER}\\{upload.name}.awg")
        put_back(self, self._to_put_back, upload.file.channels)
        if upload.program.triggered:
            # QCoDeS's writer and parser disagree on which code in the file means external.
            self.trigger_source("EXT")
            self.trigger_slope("POS")
        self.wait_until_done()
        if not self._uses_hardware_sequencer():
            raise InstrumentError(
                f"{self.name} fell back to its software sequencer. Raise init.limits.min_points"
            )
        self._to_put_back = {}
        self._in_use = upload.file.channels

    def holds(self, upload: Upload) -> bool:
        assert isinstance(upload, AwgUpload)
        self._in_use = ()
        if not self._to_put_back and all(self._agreements(upload)):
            self._in_use = upload.file.channels
        return bool(self._in_use)

    def start(self) -> None:  # type: ignore[override]
        """Play the program of the last `load`. QCoDeS's own `start` remains as `run`."""
        if not self._in_use:
            raise InstrumentError(f"{self.name} holds no complete program")
        states = [self.submodules[f"ch{number}"].state for number in self._in_use]
        self.stop()
        for state in states:
            state(1)
        self.wait_until_done()
        # It refuses without an error.
        if not all(state() for state in states):
            raise InstrumentError(f"{self.name} did not switch its outputs on")
        self.write("AWGControl:RUN")
        self.wait_until_done()
        seconds = self.timeout() or self.default_timeout
        if not comes_true(lambda: self.get_state() != "Idle", seconds):
            raise InstrumentError(f"{self.name} did not start")

    def make_safe(self) -> None:
        # Outputs first: a stopped channel may hold a sample in which the laser is on.
        self.all_channels_off()
        self.stop()
        self.ask("*OPC?")
        if self.get_state() != "Idle" or any(channel.state() for channel in self.channels):
            raise InstrumentError(f"{self.name} did not switch its outputs off")

    def get_sq_mode(self) -> str:
        """HARD or SOFT. As in QCoDeS, but with the header spelt as Tektronix does."""
        return self.ask("AWGControl:SEQuencer:TYPE?")

    def send_awg_file(self, filename: str, awg_file: bytes, verbose: bool = False) -> None:
        """As in QCoDeS, but terminated and checked for errors."""
        self.write_block(f"MMEMory:DATA {_quoted(filename)}", awg_file, lambda done, total: None)
        self.wait_until_done()

    def load_awg_file(self, filename: str) -> None:
        """As in QCoDeS, whose command fuses with the next one on a socket."""
        self._in_use = ()
        self.write(f"AWGControl:SREStore {_quoted(filename)}")
        self.wait_until_done()
        self.invalidate_cache()

    def make_awg_file(
        self, waveforms: Any, m1s: Any, m2s: Any, nreps: Any, *args: Any, **kwargs: Any
    ) -> bytes:
        """As in QCoDeS, but refusing what the hardware sequencer cannot play."""
        waves = [waveforms] if np.ndim(waveforms[0][0]) == 0 else waveforms
        if violations := list(self._unplayable(min(len(w) for ch in waves for w in ch), nreps)):
            raise LimitError(violations)
        return super().make_awg_file(waveforms, m1s, m2s, nreps, *args, **kwargs)

    def make_send_and_load_awg_file(self, *args: Any, **kwargs: Any) -> None:
        """As in QCoDeS, whose path loses its last backslash when a terminator is set."""
        call = inspect.signature(super().make_send_and_load_awg_file).bind(*args, **kwargs)
        call.apply_defaults()
        filename = call.arguments.pop("filename")
        content = self.make_awg_file(**call.arguments)
        self.change_folder(_FOLDER)
        self.send_awg_file(filename, content)
        self.load_awg_file(f"{_FOLDER}\\{filename}")

    def _unplayable(self, shortest: int, repeats: Any) -> Iterator[Violation]:
        limits = self.limits
        if shortest < limits.min_points:
            problem = f"a waveform of {shortest} points would turn on the software sequencer"
            remedy = f"Give it at least {limits.min_points} points"
            yield Violation(self.name, "minimum length", problem, remedy)
        if max(repeats) > limits.repeats:
            problem = f"an element cannot repeat {max(repeats):,} times"
            remedy = f"Split it into elements of at most {limits.repeats:,}"
            yield Violation(self.name, "repeats", problem, remedy)

    def _uses_hardware_sequencer(self) -> bool:
        return self.get_sq_mode().upper().startswith("HARD")

    def _agreements(self, upload: AwgUpload) -> Iterator[bool]:
        """One comparison at a time, so that the first difference ends the queries."""
        file = upload.file
        yield self.run_mode().startswith("SEQ")
        yield self.sequence_length() == len(file.elements)
        # Each element takes several queries, so only some, with the first and last, are read.
        for index in np.unique(np.linspace(0, len(file.elements) - 1, _ELEMENTS_READ_BACK).round()):
            yield from self._element_agreements(file, int(index) + 1)
        yield self._uses_hardware_sequencer()
        yield self.clock_source().startswith("INT")
        yield math.isclose(self.clock_freq(), file.sample_rate, rel_tol=1e-9)
        for number in file.channels:
            channel = self.submodules[f"ch{number}"]
            yield math.isclose(channel.amp(), file.peak_to_peak, abs_tol=1e-4)
            yield abs(channel.offset()) < 1e-4
        if upload.program.triggered:
            yield self.trigger_source().startswith("EXT") and self.trigger_slope().startswith("POS")
        self.change_folder(_FOLDER)
        yield f"{upload.name}.awg" in _OUR_FILES.findall(self.get_filenames())
        yield self.ask_block(f'MMEMory:DATA? "{upload.name}.awg"') == upload.content

    def _element_agreements(self, file: AwgFile, number: int) -> Iterator[bool]:
        element, is_last = file.elements[number - 1], number == len(file.elements)
        for channel, wave in element.waves.items():
            yield self.get_sqel_waveform(channel, number).strip() == f'"{file.wave_names[wave]}"'
        expected = {"LOOP:COUNt": element.repeats, "LOOP:INFinite": 0, "TWAit": element.waits}
        expected |= {"GOTO:STATe": 1, "GOTO:INDex": 1} if is_last else {"GOTO:STATe": 0}
        for header, value in expected.items():
            yield float(self.ask(f"SEQuence:ELEMent{number}:{header}?")) == value


def _limits(init: Init) -> Awg5014Limits:
    return validate(Awg5014Limits, init.get("limits") or {}, "init.limits")


def _quoted(filename: str) -> str:
    if not (filename.isascii() and filename.isprintable()) or '"' in filename:
        raise InputError(
            f"File name {quote(filename)}: use printable ASCII without quotation marks."
        )
    return f'"{filename}"'
