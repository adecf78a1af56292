"""Tektronix AWG70002A and AWG5208, on top of QCoDeS's drivers."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, PositiveInt
from qcodes.instrument_drivers.tektronix import (
    TektronixAWG5208,
    TektronixAWG70000Base,
    TektronixAWG70002A,
)

from nvpulse.compiler import Clocking, regroup
from nvpulse.drivers.generator import (
    NAME_PREFIX,
    Capabilities,
    Dac,
    Init,
    PortProgram,
    Upload,
    Usage,
    comes_true,
    dac_note,
    over_capacity,
    require_sample_rate,
)
from nvpulse.drivers.seqx import Step, write_seqx
from nvpulse.drivers.visa import ScpiGenerator
from nvpulse.errors import InstrumentError, LimitError
from nvpulse.files import Schema, validate
from nvpulse.timeline import Block
from nvpulse.types import Progress

_BYTES_PER_POINT, _BYTES_PER_WAVEFORM, _BYTES_PER_TRACK_STEP = 5, 1500, 800
_SMALLEST_RANGE = 0.25


class SequencerLimits(Schema):
    """The `limits` of a bench file's entry. The defaults are not all confirmed by Tektronix."""

    min_points: int = Field(2400, ge=2400)
    granularity: PositiveInt = 1
    memory_points: PositiveInt = 2_000_000_000
    steps: PositiveInt = 16383
    repeats: PositiveInt = 2**20
    file_bytes: int = Field(650_000_000, gt=0, lt=10**9)


@dataclass(frozen=True, kw_only=True)
class SeqxUpload(Upload):
    """`resolutions` are the DAC bits of each channel in use, in the order of their tracks."""

    resolutions: dict[int, int]
    peak_to_peak: float
    steps: int


class _SeqxGenerator(ScpiGenerator, TektronixAWG70000Base):
    """`limits` overrides `SequencerLimits`; `load_timeout` is in seconds."""

    _channel_count: ClassVar[int]
    _marker_count: ClassVar[int]
    _dac_bits: ClassVar[int]
    _peak: ClassVar[float]
    _fastest: ClassVar[int]

    def __init__(
        self, name: str, address: str, *, limits: Init | None = None, **kwargs: Any
    ) -> None:
        self.limits = _limits({"limits": limits})
        self._tracks: tuple[int, ...] = ()
        super().__init__(name, address, **kwargs)

    @classmethod
    def capabilities(cls, sample_rate: Fraction, init: Init) -> Capabilities:
        require_sample_rate(sample_rate, 1500, cls._fastest)
        limits = _limits(init)
        analog = tuple(f"ch{number + 1}" for number in range(cls._channel_count))
        markers = tuple(f"{ch}_m{m + 1}" for ch in analog for m in range(cls._marker_count))
        return Capabilities(
            analog, markers, cls._peak, Clocking(limits.granularity, limits.min_points)
        )

    @classmethod
    def encode(cls, program: PortProgram, init: Init) -> SeqxUpload:
        limits = _limits(init)
        ports = [_channel_and_marker(port) for port in program.ports]
        channels = sorted({channel for channel, _ in ports})
        shots = [
            regroup(shot, shortest=limits.min_points, granule=limits.granularity)
            for shot in program.shots
        ]
        blocks = {waveform.block for shot in shots for waveform in shot}
        analog = [row for row, (_, marker) in enumerate(ports) if not marker]
        levels = np.concatenate([np.unique(block.levels[analog]) for block in blocks])
        # A square pulse at full scale is exact on the DAC, whatever its resolution.
        peak = min(max(float(np.abs(levels).max(initial=0)), _SMALLEST_RANGE / 2), cls._peak)
        tracks = cache(partial(_tracks, ports=tuple(ports), channels=tuple(channels), peak=peak))

        steps = sum(-(-waveform.count // limits.repeats) for shot in shots for waveform in shot)
        waves = {wave for block in blocks for wave in tracks(block)}
        points = sum(wave.length for wave in waves)
        size = points * _BYTES_PER_POINT + len(waves) * _BYTES_PER_WAVEFORM
        usage = (
            Usage("waveform points", points, limits.memory_points),
            Usage("sequence steps", steps, limits.steps),
        )
        file = Usage(
            "bytes", size + steps * len(channels) * _BYTES_PER_TRACK_STEP, limits.file_bytes
        )
        if violations := over_capacity(program.instrument, (*usage, file)):
            raise LimitError(violations)

        def table() -> Iterator[Step]:
            for shot in shots:
                waits = program.triggered
                for waveform in shot:
                    for done in range(0, waveform.count, limits.repeats):
                        count = min(waveform.count - done, limits.repeats)
                        yield Step(tracks(waveform.block), count, waits)
                        waits = False

        bits = {ch: cls._dac_bits - max(m for c, m in ports if c == ch) for ch in channels}
        return SeqxUpload(
            program,
            ".seqx",
            usage,
            lambda: write_seqx(program.name, list(table())),
            notes=dac_note(levels, peak, min(bits.values())),
            by_hand=f"set {float(1 / program.tick) / 1e9:g} GS/s, {2 * peak:.6g} V peak to peak, "
            + ", ".join(f"{bits[ch]} bits on channel {ch}" for ch in channels),
            dacs={f"ch{ch}": Dac(bits[ch], peak) for ch, marker in ports if not marker},
            resolutions=bits,
            peak_to_peak=2 * peak,
            steps=steps,
        )

    def load(self, upload: Upload, progress: Progress) -> None:
        assert isinstance(upload, SeqxUpload)
        self.make_safe()
        self._remove_earlier_uploads(f"{upload.name}.seqx")
        self.mode("AWG")
        self.sample_rate(float(1 / upload.program.tick))
        for number, bits in upload.resolutions.items():
            channel = self.submodules[f"ch{number}"]
            channel.resolution(bits)
            channel.awg_amplitude(upload.peak_to_peak)
            channel.hold("ZERO")
            for marker in range(1, self._dac_bits - bits + 1):
                channel.parameters[f"marker{marker}_waitvalue"]("LOW")
        self.write_block(f'MMEMory:DATA "{upload.name}.seqx"', upload.content, progress)
        self.wait_until_done()
        self.write(f'MMEMory:OPEN:SASSet:SEQuence "C:{self.seqxFileFolder}\\{upload.name}.seqx"')
        self.wait_until_done()
        for track, number in enumerate(upload.resolutions, start=1):
            self.submodules[f"ch{number}"].setSequenceTrack(upload.name, track)
        self.wait_until_done()
        self._tracks = tuple(upload.resolutions)

    def holds(self, upload: Upload) -> bool:
        assert isinstance(upload, SeqxUpload)
        self._tracks = ()
        for track, (number, bits) in enumerate(upload.resolutions.items(), start=1):
            channel = self.submodules[f"ch{number}"]
            name, _, assigned = channel.assigned_asset().partition(",")
            if (
                name.strip() != upload.name
                or assigned.strip() not in ("", str(track))
                or channel.resolution() != bits
                or abs(channel.awg_amplitude() / upload.peak_to_peak - 1) > 2e-3
            ):
                return False
        self.current_directory(self.seqxFileFolder)
        if (
            abs(self.sample_rate() * upload.program.tick - 1) > 1e-9
            or int(self.ask(f'SLISt:SEQuence:LENGth? "{upload.name}"')) != upload.steps
            or f'"{upload.name}.seqx,' not in self.ask("MMEMory:CATalog?")
            or self.ask_block(f'MMEMory:DATA? "{upload.name}.seqx"') != upload.content
        ):
            return False
        self._tracks = tuple(upload.resolutions)
        return True

    def start(self) -> None:
        if not self._tracks:
            raise InstrumentError(f"{self.name} holds no complete program")
        self.stop()
        for number in self._tracks:
            self.submodules[f"ch{number}"].state(1)
        self.all_output_off(False)
        self.play(timeout=self.timeout() or 10)
        self.raise_errors()
        if not all(self.submodules[f"ch{number}"].state() for number in self._tracks):
            raise InstrumentError(f"{self.name} did not switch its outputs on")

    def play(self, wait_for_running: bool = True, timeout: float = 10) -> None:
        """As in QCoDeS, whose version waits for ever."""
        self.write("AWGControl:RUN")

        def has_started() -> bool:
            self.raise_errors()
            return self.run_state() != "Stopped"

        if wait_for_running and not comes_true(has_started, timeout):
            raise InstrumentError(f"{self.name} did not start within {timeout:g} s")

    def make_safe(self) -> None:
        channels = [self.submodules[f"ch{number + 1}"] for number in range(self._channel_count)]
        self.stop()
        for channel in channels:
            channel.state(0)
        self.wait_for_operation_to_complete()
        if self.run_state() != "Stopped" or any(channel.state() for channel in channels):
            raise InstrumentError(f"{self.name} did not switch its outputs off")

    def _remove_earlier_uploads(self, file: str) -> None:
        """Free the memory that nvpulse took, and leave the lab's own waveforms alone."""
        self._tracks = ()
        self.current_directory(self.seqxFileFolder)
        self.write(f'MMEMory:DELete "{file}"')
        for name in filter(_is_ours, self.sequenceList):
            self.delete_sequence_from_list(name)
            self.write(f'MMEMory:DELete "{name}.seqx"')
        for name in filter(_is_ours, self.waveformList):
            self.write(f'WLISt:WAVeform:DELete "{name}"')
        self.wait_for_operation_to_complete()
        self.errors()  # a file that was not there, and whatever was queued before


class AWG70002A(_SeqxGenerator, TektronixAWG70002A):
    """Ports `ch1`, `ch2` and their markers `ch1_m1` to `ch2_m2`."""

    emulator = "nvpulse.simulators.instruments.awg70000.AWG70002AEmulator"
    _channel_count, _marker_count, _dac_bits, _peak, _fastest = 2, 2, 10, 0.25, 25 * 10**9


class AWG5208(_SeqxGenerator, TektronixAWG5208):
    """Ports `ch1` to `ch8` and their markers `ch1_m1` to `ch8_m4`."""

    emulator = "nvpulse.simulators.instruments.awg70000.AWG5208Emulator"
    _channel_count, _marker_count, _dac_bits, _peak, _fastest = 8, 4, 16, 0.75, 25 * 10**8


def _limits(init: Init) -> SequencerLimits:
    return validate(SequencerLimits, init.get("limits") or {}, "init.limits")


def _is_ours(name: str) -> bool:
    return name.startswith(NAME_PREFIX) and name.isidentifier()


def _channel_and_marker(port: str) -> tuple[int, int]:
    """Marker 0 stands for the analog output."""
    channel, _, marker = port.removeprefix("ch").partition("_m")
    return int(channel), int(marker or 0)


def _tracks(
    block: Block, ports: tuple[tuple[int, int], ...], channels: tuple[int, ...], peak: float
) -> tuple[Block, ...]:
    rows = np.zeros((len(channels), 2, len(block.ticks)))
    for levels, (channel, marker) in zip(block.levels, ports, strict=True):
        if marker:
            rows[channels.index(channel), 1] += levels * 2 ** (marker - 1)
        else:
            rows[channels.index(channel), 0] = (levels / peak).clip(-1, 1)  # float noise only
    return tuple(Block.of(block.ticks, track) for track in rows)
