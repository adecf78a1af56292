"""The HDAWG as a QCoDeS instrument, on top of zhinst-qcodes."""

import json
import math
import time
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from qcodes.instrument import Instrument

from nvpulse.compiler import Clocking
from nvpulse.drivers.generator import (
    Capabilities,
    Init,
    PortProgram,
    PulseGenerator,
    Upload,
    require_sample_rate,
)
from nvpulse.drivers.hdawg.encoding import CLOCK, Nodes, SeqcUpload, encode, samples
from nvpulse.drivers.hdawg.options import GRANULE, read_address, read_options
from nvpulse.drivers.hdawg.seqc import CoreProgram
from nvpulse.errors import InputError, InstrumentError
from nvpulse.extras import import_extra
from nvpulse.types import Progress

_MARK_LOW = 18
_CLOCK_LOCKED, _CLOCK_BUSY = 0, 2
_SEQUENCER_ERROR = 1 << 3
_SEVERE = 2
_WAVES_PER_READ = 32
_SETTLING = 2  # seconds


class HDAWG(PulseGenerator, Instrument):
    """Ports `wave1` to `wave8` and `mark1` to `mark8`, as on the front panel.

    `address` is `SERIAL@HOST` or `SERIAL@HOST:PORT`, of LabOne's data server. `connection` is an
    open `zhinst.core.ziDAQServer` to use in its place. `device` is the vendor's own QCoDeS driver,
    with every node. The other arguments are the `init` keys of docs/instruments/hdawg.md.
    """

    emulator = "nvpulse.simulators.instruments.hdawg.HDAWGEmulator"

    def __init__(self, name: str, address: str, *, connection: Any = None, **init: Any) -> None:
        self.options = read_options(init)
        self.given_address = address
        self._address = read_address(address)
        self._connection = connection
        self._armed: SeqcUpload | None = None
        self.device: Any = None
        super().__init__(name, label=init.get("label"), metadata=init.get("metadata"))
        self._connect()
        self.add_parameter("sample_rate", unit="S/s", get_cmd=lambda: self._get(CLOCK))
        self.add_parameter("running", get_cmd=self._is_running)
        self.add_parameter("program", get_cmd=lambda: self._armed and self._armed.name)

    @classmethod
    def capabilities(cls, sample_rate: Fraction, init: Init) -> Capabilities:
        require_sample_rate(sample_rate, 100 * 10**6, 2400 * 10**6)
        options = read_options(init)
        numbers = range(1, options.channels + 1)
        return Capabilities(
            tuple(f"wave{number}" for number in numbers),
            tuple(f"mark{number}" for number in numbers),
            float(options.ranges[-1] / 2),
            Clocking(GRANULE, options.limits.gapless_samples),
        )

    @classmethod
    def encode(cls, program: PortProgram, init: Init) -> SeqcUpload:
        return encode(program, read_options(init))

    def load(self, upload: Upload, progress: Progress) -> None:
        assert isinstance(upload, SeqcUpload)
        zhinst = import_extra("zhinst.qcodes", "zhinst")
        self._armed = None
        self.make_safe()
        binaries = {index: self._compile(index, upload) for index in upload.cores}
        self._configure(upload.settings)
        total, done = sum(w.length for core in upload.cores.values() for w in core.waves), 0
        for index, core in upload.cores.items():
            self._send_binary(index, binaries[index])
            for wave, slot in core.waves.items():
                waveforms = zhinst.Waveforms()
                waveforms.assign_waveform(slot, *samples(wave))
                self.device.awgs[index].write_to_waveform_memory(waveforms)
                done += wave.length
                progress(done, total)
        self._session.sync()
        self._raise_errors(upload)
        self._armed = upload

    def holds(self, upload: Upload) -> bool:
        assert isinstance(upload, SeqcUpload)
        self._armed = None
        if not all(self._holds_core(index, core) for index, core in upload.cores.items()):
            return False
        if any(self._differences(upload.settings)):
            return False
        self._armed = upload
        return True

    def start(self) -> None:
        if (upload := self._armed) is None:
            raise InstrumentError(f"{self.name} holds no complete program")
        self.make_safe()
        self._clear_errors()
        # The gap detector would take a wait for the trigger for a fault.
        detects_gaps = int(not upload.program.triggered)
        self._session.daq_server.set(
            self._path("raw/system/awg/runtimechecks/enable"), detects_gaps
        )
        self._set(upload.outputs)
        self._set({f"awgs/{index}/enable": 1 for index in upload.cores})
        self._raise_errors(upload)

    def make_safe(self) -> None:
        channels = range(self.options.channels)
        # A Mark output ignores its channel's switch, and may stay high when the core stops.
        marks = {f"triggers/out/{channel}/source": _MARK_LOW for channel in channels}
        waves = {f"sigouts/{channel}/on": 0 for channel in channels}
        self._set(marks | waves | {f"awgs/{index}/enable": 0 for index in self._cores})

    def reconnect(self) -> None:
        try:
            self._session.sync()
        except Exception:
            self._connect()

    def errors(self) -> list[str]:
        """What the device has reported since the last upload or start, gaps in playback too."""
        path = self._path("raw/error/json/errors")
        reply = self._session.daq_server.get(path, settingsonly=False, flat=True)
        return [
            message["message"]
            for message in json.loads(reply[path][0]["vector"])["messages"]
            if message["severity"] >= _SEVERE or message["code"] == "AWGRUNTIMEERROR"
        ]

    def get_idn(self) -> dict[str, str | None]:
        return self.device.get_idn()

    def close(self) -> None:
        if device := getattr(self, "device", None):
            device.close()
        super().close()

    @property
    def _cores(self) -> range:
        return range(self.options.channels // 2)

    def _connect(self) -> None:
        # Not through ZISession: it hands out any open session to the same host, whatever
        # `connection` says, and would hand this one to others.
        toolkit = import_extra("zhinst.toolkit", "zhinst")
        drivers = import_extra("zhinst.qcodes.driver.devices", "zhinst")
        serial, host, port = self._address
        session = toolkit.Session(host, port, hf2=False, connection=self._connection)
        nodes = session.connect_device(serial, interface=self.options.interface)
        if nodes.device_type != self.options.model:
            raise InputError(
                f"{serial} is an {nodes.device_type}, not an {self.options.model}. "
                "Correct the address, or init.model in the bench file."
            )
        if self.device:
            self.device.close()
        self._session, self._nodes = session, nodes
        self.device = drivers.HDAWG(nodes, self, name=f"{self.name}_device")
        self.submodules["device"] = self.device  # which puts every node in the snapshot

    def _compile(self, index: int, upload: SeqcUpload) -> bytes:
        """Any warning is a fault: the compiler only warns where it pads."""
        binary, report = self.device.awgs[index].compile_sequencer_program(
            upload.cores[index].source, samplerate=upload.settings[CLOCK]
        )
        if warnings := report["messages"].strip():
            raise InstrumentError(f"the SeqC compiler warns: {warnings.splitlines()[0]}")
        if report["wavemem"]["exceedsFpgaMemory"]:
            raise InstrumentError("the waveforms overflow the cache, and could play with gaps")
        return binary

    def _configure(self, settings: Nodes) -> None:
        if self._get(CLOCK) != settings[CLOCK]:  # setting it takes seconds
            self._set({CLOCK: settings[CLOCK]})
        self._wait_for("system/clocks/sampleclock/status", _CLOCK_BUSY, invert=True)
        if self._get("system/clocks/sampleclock/status") != _CLOCK_LOCKED:
            raise InstrumentError(f"the sample clock of {self.name} did not lock")
        for channel in range(self.options.channels):
            self._wait_for(f"sigouts/{channel}/busy", 0)
        self._clear_errors()
        self._set({path: value for path, value in settings.items() if path != CLOCK})

    def _send_binary(self, index: int, binary: bytes) -> None:
        # Otherwise `ready` may still speak of the last program.
        self._nodes[f"awgs/{index}/reset"](1, deep=True)
        self.device.awgs[index].elf.data(binary)
        self._wait_for(f"awgs/{index}/ready", 1)

    def _holds_core(self, index: int, core: CoreProgram) -> bool:
        if not self._get(f"awgs/{index}/ready"):
            return False
        if self._get(f"awgs/{index}/sequencer/program").strip("\0 \n") != core.source.strip():
            return False
        waves = list(core.waves)
        for first in range(0, len(waves), _WAVES_PER_READ):
            slots = list(range(len(waves))[first : first + _WAVES_PER_READ])
            held = self.device.awgs[index].read_from_waveform_memory(slots)
            for slot in slots:
                a, b, markers = held[slot]
                codes = [np.rint(a * 32767), np.rint(b * 32767), markers]
                if not np.array_equal(codes, samples(waves[slot])):
                    return False
        return True

    def _is_running(self) -> bool:
        return any(self._get(f"awgs/{index}/enable") for index in self._cores)

    def _raise_errors(self, upload: SeqcUpload) -> None:
        errors = self.errors() + [
            f"an error in the sequencer of core {index + 1}"
            for index in upload.cores
            if self._get(f"awgs/{index}/sequencer/status") & _SEQUENCER_ERROR
        ]
        if errors:
            raise InstrumentError(f"{self.name} reports: {'; '.join(errors)}")

    def _clear_errors(self) -> None:
        self._session.daq_server.set(self._path("raw/error/clear"), 1)

    def _set(self, nodes: Nodes) -> None:
        """Set in one transaction, and confirm: the device takes the nearest value in silence."""
        with self._nodes.set_transaction():
            for path, value in nodes.items():
                self._nodes[path](value)
        self._session.sync()
        deadline = time.monotonic() + min(self.options.timeout, _SETTLING)
        while differences := list(self._differences(nodes)):
            if time.monotonic() > deadline:
                raise InstrumentError(f"{self.name} did not follow: {'; '.join(differences)}")
            time.sleep(0.01)

    def _differences(self, nodes: Nodes) -> Iterator[str]:
        for path, wanted in nodes.items():
            value = self._get(path)
            if not math.isclose(value, wanted, rel_tol=1e-9, abs_tol=_resolution(path)):
                yield f"{path} is {value:.10g}, not {wanted:.10g}"

    def _get(self, path: str) -> Any:
        """From the device itself, not from the data server's cache."""
        return self._nodes[path](deep=True, enum=False)[1]

    def _wait_for(self, path: str, value: int, *, invert: bool = False) -> None:
        self._nodes[path].wait_for_state_change(value, invert=invert, timeout=self.options.timeout)

    def _path(self, path: str) -> str:
        return f"/{self._address.serial}/{path}"


def _resolution(path: str) -> float:
    """Analog settings come back rounded to the device's own steps."""
    return 0.05 if path.endswith("/level") else 1e-4
