"""Emulators of the Tektronix AWG70002A and AWG5208."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cache
from typing import Any, ClassVar

import numpy as np

from nvpulse.simulators.instruments.disk import Disk
from nvpulse.simulators.instruments.emulator import Playback
from nvpulse.simulators.instruments.scpi import (
    Command,
    ScpiEmulator,
    ScpiError,
    Setting,
    number,
    one_of,
    switch,
)
from nvpulse.simulators.instruments.seqx_reader import SeqxError, SeqxFile, TableStep, read_seqx
from nvpulse.timeline import Block, Item, Timeline, repeated

_RATE = "CLOCk:SRATe"
_RANGE = "[:SOURce#]:VOLTage[:LEVel][:IMMediate][:AMPLitude]"
_OFFSET = "[:SOURce#]:VOLTage[:LEVel][:IMMediate]:OFFSet"
_BITS = "[:SOURce#]:DAC:RESolution"
_OUTPUT = "OUTPut#[:STATe]"
_ALL_OFF = "OUTPut:OFF"

_LIMITS = {
    "min_points": 2400,
    "granularity": 1,
    "memory_points": 2_000_000_000,
    "steps": 16383,
    "repeats": 2**20,
}


class _SeqxEmulator(ScpiEmulator):
    model: ClassVar[str]
    channels: ClassVar[int]
    markers: ClassVar[int]
    dac_bits: ClassVar[int]
    fastest: ClassVar[float]
    widest_range: ClassVar[float]
    signal_path: ClassVar[str]

    def __init__(self, init: Mapping[str, Any] | None = None, *, port: int = 0) -> None:
        super().__init__(init, port=port)
        given = self.init.get("limits") or {}
        self.limits = _LIMITS | {key.lower(): int(value) for key, value in given.items()}
        self.disk = Disk()
        self._reset()
        self.settings |= self._settings()
        self.handlers |= {
            "*IDN?": lambda _: f"TEKTRONIX,{self.model},EMULATED,FV:0",
            "*RST": lambda _: self._reset(),
            **self.disk.handlers,
            "MMEMory:OPEN:SASSet:SEQuence": self._open_sequence,
            "SLISt:SIZE?": lambda _: str(len(self.sequences)),
            "SLISt:NAME?": lambda c: f'"{list(self.sequences)[int(c.arguments[0]) - 1]}"',
            "SLISt:SEQuence:LENGth?": lambda c: str(len(self._sequence(c.arguments[0]))),
            "SLISt:SEQuence:DELete": lambda c: self._delete(self.sequences, c.arguments[0]),
            "SLISt:SEQuence:STEP:MAX?": lambda _: str(self.limits["steps"]),
            "SLISt:SEQuence:STEP:RCOunt:MAX?": lambda _: str(self.limits["repeats"]),
            "WLISt:LIST?": lambda _: f'"{",".join(self.waveforms)}"',
            "WLISt:WAVeform:DELete": lambda c: self._delete(self.waveforms, c.arguments[0]),
            "WLISt:WAVeform:LMINimum?": lambda _: str(self.limits["min_points"]),
            "WLISt:WAVeform:GRANularity?": lambda _: str(self.limits["granularity"]),
            "[:SOURce#]:CASSet:SEQuence": self._assign,
            "[:SOURce#]:CASSet:CLEar": self._unassign,
            "[:SOURce#]:CASSet?": self._assigned,
            "AWGControl:RUN[:IMMediate]": self._run,
            "AWGControl:STOP[:IMMediate]": self._stop,
            "AWGControl:RSTATe?": self._run_state,
            "TRIGger[:IMMediate]": lambda _: None,
        }

    @property
    def is_quiet(self) -> bool:
        return not self.running or not any(map(self._is_on, self.tracks))

    def playback(self) -> Playback | None:
        with self.lock:
            if not self.running:
                return None
            ports = tuple(
                f"ch{channel}{f'_m{marker}' if marker else ''}"
                for channel in range(1, self.channels + 1)
                for marker in range(self.markers + 1)
            )
            order, endless = self._play_order()
            outputs = cache(self._outputs)
            bursts: list[list[Item]] = [[]]
            for step in order:
                if step.waits:
                    bursts.append([])
                bursts[-1] += repeated([outputs(step.assets)], max(step.repeats, 1))
            tick = 1 / Fraction(self.value(_RATE))
            peak = max(float(self.value(_RANGE, channel)) for channel in self.tracks) / 2
            lines = tuple(Timeline(tick, ports, tuple(b)) if b else None for b in bursts)
            return Playback(lines, endless, peak, resolution=peak * 2**-23)

    def _play_order(self) -> tuple[list[TableStep], bool]:
        """The steps until one comes up again, and whether that one is the first."""
        table = self._table()
        played: dict[int, TableStep] = {}
        position = 1
        while position <= len(table) and position not in played:
            step = played[position] = table[position - 1]
            position = position if step.repeats == 0 else step.go_to or position + 1
        return list(played.values()), position == 1

    def _outputs(self, assets: tuple[str, ...]) -> Block:
        waves = {ch: self.waveforms[assets[track - 1]] for ch, (_, track) in self.tracks.items()}
        edges = np.unique(np.concatenate([wave.edges for wave in waves.values()]))
        rows = np.zeros((self.channels, self.markers + 1, len(edges) - 1))
        for channel in filter(self._is_on, waves):
            level, marker_byte = waves[channel].levels_at(edges[:-1])
            peak, offset = float(self.value(_RANGE, channel)) / 2, self.value(_OFFSET, channel)
            rows[channel - 1, 0] = level * peak + float(offset)
            # Each marker costs one bit of the DAC; without that bit it stays low.
            for marker in range(self.dac_bits - int(self.value(_BITS, channel))):
                rows[channel - 1, marker + 1] = marker_byte.astype(int) >> marker & 1
        return Block.of(np.diff(edges), rows.reshape(-1, len(edges) - 1))

    def _is_on(self, channel: int) -> bool:
        return self.value(_OUTPUT, channel) == "1" and self.value(_ALL_OFF) == "0"

    def _table(self) -> tuple[TableStep, ...]:
        names = {name for name, _ in self.tracks.values()}
        if len(names) != 1:
            raise ScpiError(-221, "Settings conflict; assign tracks of exactly one sequence")
        return self.sequences[names.pop()]

    def _reset(self) -> None:
        self.reset_settings()
        self.sequences: dict[str, tuple[TableStep, ...]] = {}
        self.waveforms: dict[str, Block] = {}
        self.tracks: dict[int, tuple[str, int]] = {}
        self.running = False

    def _open_sequence(self, command: Command) -> None:
        try:
            file = read_seqx(self.disk.read(command))
        except SeqxError as error:
            raise ScpiError(-250, f"Mass storage error; not a valid SEQX file: {error}") from error
        if problem := next(self._problems(file), None):
            raise ScpiError(-222, f"Data out of range; {problem}")
        # As on the instrument, what is already in memory under the same name stays.
        self.waveforms = file.waveforms | self.waveforms
        self.sequences = file.sequences | self.sequences

    def _problems(self, file: SeqxFile) -> Iterator[str]:
        limits = self.limits
        for name, wave in file.waveforms.items():
            if wave.length < limits["min_points"] or wave.length % limits["granularity"]:
                yield f"{name} has an illegal length of {wave.length} points"
        waves = file.waveforms | self.waveforms
        if sum(wave.length for wave in waves.values()) > limits["memory_points"]:
            yield "the waveform memory is full"
        for table in file.sequences.values():
            if not 0 < len(table) <= limits["steps"]:
                yield f"a sequence has {len(table)} steps"
            for position, step in enumerate(table, start=1):
                if step.repeats > limits["repeats"] or not 1 <= (step.go_to or 1) <= len(table):
                    yield f"step {position} has an illegal repeat count or jump"
                if len(step.assets) != len(table[0].assets) or not set(step.assets) <= waves.keys():
                    yield f"step {position} lacks a waveform"
                if len({waves[asset].length for asset in step.assets}) != 1:
                    yield f"the waveforms of step {position} differ in length"

    def _sequence(self, name: str) -> tuple[TableStep, ...]:
        if name not in self.sequences:
            raise ScpiError(-224, f"Illegal parameter value; no sequence {name}")
        return self.sequences[name]

    def _delete(self, assets: dict[str, Any], name: str) -> None:
        if name.upper() == "ALL":
            assets.clear()
        elif assets.pop(name, None) is None:
            raise ScpiError(-224, f"Illegal parameter value; no asset {name}")
        self.tracks = {ch: track for ch, track in self.tracks.items() if track[0] in self.sequences}
        self.running = False

    def _assign(self, command: Command) -> None:
        channel, name, track = command.suffixes[0], command.arguments[0], int(command.arguments[1])
        if not (
            1 <= channel <= self.channels and 1 <= track <= len(self._sequence(name)[0].assets)
        ):
            raise ScpiError(-222, f"Data out of range; channel {channel}, track {track}")
        self.tracks[channel] = (name, track)
        self.running = False

    def _unassign(self, command: Command) -> None:
        self.tracks.pop(command.suffixes[0], None)
        self.running = False

    def _assigned(self, command: Command) -> str:
        track = self.tracks.get(command.suffixes[0])
        return f'"{track[0]},{track[1]}"' if track else '""'

    def _run(self, _: Command) -> None:
        if any(asset not in self.waveforms for step in self._table() for asset in step.assets):
            raise ScpiError(-221, "Settings conflict; a waveform of the sequence was deleted")
        self.running = self.value("INSTrument:MODE") == "AWG"

    def _stop(self, _: Command) -> None:
        self.running = False

    def _run_state(self, _: Command) -> str:
        return "0" if not self.running else "1" if self._table()[0].waits else "2"

    def _settings(self) -> dict[str, Setting]:
        bits = [str(self.dac_bits - markers) for markers in range(self.markers + 1)]
        generator = {"AMPLitude": "0.25", "OFFSet": "0", "FREQuency": "1e6", "DCLevel": "0"}
        generator |= {"PERiod": "1e-6", "PHASe": "0", "SYMMetry": "50", "TYPE": "SINE"}
        return {
            _RATE: Setting(f"{self.fastest:g}", number(1490, self.fastest)),
            _RANGE: Setting(str(self.widest_range), number(0.25, self.widest_range)),
            _OFFSET: Setting("0", number(-2, 2)),
            _BITS: Setting(bits[0], one_of(*bits)),
            _ALL_OFF: Setting("0", switch),
            _OUTPUT: Setting("0", switch),
            "INSTrument:MODE": Setting("AWG", one_of("AWG", "FGEN")),
            "CLOCk:SOURce": Setting("INT", one_of("INTernal", "EFIXed", "EVARiable", "EXTernal")),
            "CLOCk:ECLock:FREQuency": Setting("6.25e9", number(6.25e9, 12.5e9)),
            "OUTPut#:WVALue[:ANALog][:STATe]": Setting("ZERO", one_of("FIRST", "ZERO")),
            "OUTPut#:WVALue:MARKer#": Setting("LOW", one_of("FIRST", "LOW", "HIGH")),
            "OUTPut#:SVALue:MARKer#": Setting("LOW", one_of("OFF", "LOW")),
            "[:SOURce#]:MARKer#:VOLTage:HIGH": Setting("1", number(-1.4, 1.75)),
            "[:SOURce#]:MARKer#:VOLTage:LOW": Setting("0", number(-1.4, 1.55)),
            "FGEN:CHANnel#:PATH": Setting(self.signal_path),
            **{f"FGEN:CHANnel#:{name}": Setting(value) for name, value in generator.items()},
        }


class AWG70002AEmulator(_SeqxEmulator):
    model, channels, markers, dac_bits = "AWG70002A", 2, 2, 10
    fastest, widest_range, signal_path = 25e9, 0.5, "DIR"


class AWG5208Emulator(_SeqxEmulator):
    model, channels, markers, dac_bits = "AWG5208", 8, 4, 16
    fastest, widest_range, signal_path = 2.5e9, 1.5, "DCHB"
