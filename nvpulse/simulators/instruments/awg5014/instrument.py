"""The AWG5014C's commands and outputs, in sequence mode."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from nvpulse.files import validate
from nvpulse.simulators.instruments.awg5014.reader import AwgFileError, Element, read_awg
from nvpulse.simulators.instruments.awg5014.sequencer import Limits, Sequencer
from nvpulse.simulators.instruments.awg5014.settings import (
    DIRECT,
    MODE,
    OFFSET,
    RANGE,
    RATE,
    SETTINGS,
    commands_for,
)
from nvpulse.simulators.instruments.disk import Disk
from nvpulse.simulators.instruments.emulator import Playback, high_at_first
from nvpulse.simulators.instruments.scpi import (
    Command,
    ScpiEmulator,
    ScpiError,
    number,
    one_of,
    switch,
)
from nvpulse.timeline import Block, Item, Timeline, repeated

_CHANNELS = (1, 2, 3, 4)
_PORTS = tuple(f"ch{channel}{marker}" for channel in _CHANNELS for marker in ("", "_m1", "_m2"))
_MIDDLE = 2**13 - 1
_DIRECT_RANGE = 0.6  # volts peak to peak (tm_devices, signal_generators.md)
_ELEMENT = "SEQuence:ELEMent#:"


class AWG5014CEmulator(ScpiEmulator):
    """`on` holds the channels whose outputs are switched on.

    Pages are those of the AWG5000 programmer manual. Without option 08 among the `options`, every
    element waits for a trigger (2-70). If it `needs_drive_apart`, SREStore takes a drive only as
    its second argument, as the manual writes it (2-42).
    """

    def __init__(self, init: Mapping[str, Any] | None = None, *, port: int = 0) -> None:
        super().__init__(init, port=port)
        self.limits = validate(Limits, self.init.get("limits") or {}, "init.limits").model_dump()
        self.disk = Disk()
        self.options = ["08"]
        self.needs_drive_apart = False
        # No command is overlapped, and *OPC? always gives 1 (2-62). The seconds are guesses.
        self.blocking = {"AWGControl:SREStore": 2, "AWGControl:RUN[:IMMediate]": 1}
        self.blocking |= {"AWGControl:STOP[:IMMediate]": 0.1, "OUTPut#[:STATe]": 0.1}
        self.settings |= SETTINGS
        self._reset()
        self.handlers |= self.disk.handlers
        self.handlers |= {
            "*IDN?": lambda _: "TEKTRONIX,AWG5014C,EMULATED,SCPI:99.0 FW:0",
            "*OPT?": lambda _: ",".join(self.options) or "0",
            "*RST": lambda _: self._reset(),
            "*TRG": lambda _: None,
            "TRIGger[:SEQuence][:IMMediate]": lambda _: None,
            "OUTPut#[:STATe]": self._switch_output,
            "OUTPut#[:STATe]?": lambda c: str(int(c.suffixes[0] in self.on)),
            "AWGControl:SREStore": self._restore,
            "AWGControl:SNAMe?": lambda _: '"","C:"',
            "AWGControl:RUN[:IMMediate]": self._run,
            "AWGControl:STOP[:IMMediate]": lambda _: setattr(self, "running", False),
            "AWGControl:RSTate?": self._run_state,
            "AWGControl:SEQuencer:POSition?": lambda _: "1",
            "AWGControl:SEQuencer:TYPE?": lambda _: (
                "SOFT" if self.sequencer.is_software else "HARD"
            ),
            "SEQuence:LENGth": self._set_length,
            "SEQuence:LENGth?": lambda _: str(len(self.sequencer.lines)),
            _ELEMENT + "JTARget:TYPE": self._set_jump,
            _ELEMENT + "JTARget:TYPE?": lambda c: "NEXT" if self._line(c).jumps else "OFF",
            _ELEMENT + "WAVeform#": self._assign,
            _ELEMENT + "WAVeform#?": lambda c: f'"{self._line(c).names.get(c.suffixes[1], "")}"',
            "WLISt:WAVeform:NEW": self._new_waveform,
            "WLISt:WAVeform:DATA": self._fill_waveform,
            "WLISt:WAVeform:DELete": self._delete_waveform,
        }
        for header, field, accept in (
            ("LOOP:COUNt", "count", number(1, self.limits["repeats"])),
            ("LOOP:INFinite", "infinite", switch),
            ("TWAit", "waits", switch),
            ("GOTO:STATe", "goes", switch),
            ("GOTO:INDex", "go_to", number(1, self.limits["steps"])),
        ):
            self.handlers[_ELEMENT + header] = partial(self._set_field, field, accept)
            self.handlers[_ELEMENT + header + "?"] = partial(self._get_field, field)

    @property
    def is_quiet(self) -> bool:
        # What a stopped channel holds is not known, so only an output that is off counts.
        return not self.on

    def playback(self) -> Playback | None:
        with self.lock:
            if not (self.running and self.on and self.value(MODE) == "SEQ"):
                return None
            lines, endless = self.sequencer.one_pass()
            signals = cache(self._signals)
            bursts: list[tuple[Item, ...]] = []
            items: list[Item] = []
            for line in lines:
                if line.waits:
                    bursts, items = [*bursts, tuple(items)], []
                outputs = signals(tuple((channel, line.names[channel]) for channel in self.on))
                items += repeated([outputs], line.count)
            timeline = partial(Timeline, 1 / Fraction(self.value(RATE, 1)), _PORTS)
            peak = max(map(self._peak, self.on))
            played = tuple(timeline(burst) if burst else None for burst in (*bursts, tuple(items)))
            return Playback(
                played,
                endless,
                full_scale=peak,
                resolution=peak / _MIDDLE / 2,
                waiting_high=high_at_first(played[1:]),  # it holds the first sample (2-106)
            )

    def use_setting(self, pattern: str, command: Command, is_query: bool) -> str | None:
        if pattern == OFFSET and self._is_direct(command.suffixes[0]):
            # The query times out (tm_devices, signal_generators.md).
            raise ScpiError(-221, "Settings conflict; a direct output has no offset")
        reply = super().use_setting(pattern, command, is_query)
        if pattern in (RANGE, DIRECT) and self._is_direct(channel := command.suffixes[0]):
            self.set_value(RANGE, f"{min(2 * self._peak(channel), _DIRECT_RANGE):.3f}", channel)
        return reply

    def _is_direct(self, channel: int) -> bool:
        return self.value(DIRECT, channel) == "1"

    def _signals(self, names: tuple[tuple[int, str], ...]) -> Block:
        waves = {channel: self.sequencer.waveforms[name] for channel, name in names}
        edges = np.unique(np.concatenate([wave.edges for wave in waves.values()]))
        levels = np.zeros((len(_PORTS), len(edges) - 1))
        for channel, wave in waves.items():
            words = wave.levels_at(edges[:-1])[0].astype(int)
            volts = ((words & 0x3FFF) - _MIDDLE) / _MIDDLE * self._peak(channel)
            row = _PORTS.index(f"ch{channel}")
            volts += 0 if self._is_direct(channel) else float(self.value(OFFSET, channel))
            levels[row : row + 3] = volts, words >> 14 & 1, words >> 15
        return Block.of(np.diff(edges), levels)

    def _peak(self, channel: int) -> float:
        return float(self.value(RANGE, channel)) / 2

    def _reset(self) -> None:
        self.reset_settings()
        self.sequencer = Sequencer(self.limits)
        self.on: set[int] = set()
        self.running = False

    def _restore(self, command: Command) -> None:
        name, *drive = command.arguments
        if self.needs_drive_apart and PureWindowsPath(name).drive:
            raise ScpiError(-257, f"File name error; {name}")
        try:
            setup = read_awg(self.disk.read(replace(command, arguments=("".join(drive) + name,))))
        except AwgFileError as error:
            raise ScpiError(-250, f"Mass storage error; not a valid .awg file: {error}") from error
        for line in setup.lines:
            line.waits |= "08" not in self.options
        sequencer = Sequencer(self.limits, setup.waveforms, setup.lines)
        for refusal in sequencer.refusals():
            raise ScpiError(-222, f"Data out of range; {refusal}")
        self._reset()  # all that the file leaves out goes back to its factory value
        self.sequencer = sequencer
        for text in commands_for(setup.settings):
            # Not `self.execute`, which a subclass may extend to watch what clients send.
            ScpiEmulator.execute(self, text)
        self.running = bool(setup.settings.get("RUN_STATE") and self.on)

    def _switch_output(self, command: Command) -> None:
        (channel,) = command.suffixes
        if channel not in _CHANNELS:
            raise ScpiError(-114, f"Header suffix out of range; no channel {channel}")
        if switch(command.arguments[0]) == "0":
            self.on.discard(channel)
        elif self.value(MODE) != "SEQ":
            raise ScpiError(-221, "Settings conflict; only the sequence mode is emulated")
        elif self.sequencer.can_play(channel):
            self.on.add(channel)

    def _run(self, _: Command) -> None:
        if not any(map(self.sequencer.can_play, self.on or _CHANNELS)):
            raise ScpiError(-221, "Settings conflict; no channel has a sequence that can play")
        self.running = True

    def _run_state(self, _: Command) -> str:
        if not self.running:
            return "0"
        return "1" if self.sequencer.lines[0].waits else "2"

    def _edited(self) -> None:
        self.on = set(filter(self.sequencer.can_play, self.on))
        self.running &= bool(self.on)

    def _set_length(self, command: Command) -> None:
        length = int(number(0, self.limits["steps"])(command.arguments[0]))
        lines = self.sequencer.lines
        lines[length:] = [Element() for _ in range(length - len(lines))]
        self._edited()

    def _line(self, command: Command) -> Element:
        if not 1 <= (position := command.suffixes[0]) <= len(self.sequencer.lines):
            raise ScpiError(-114, f"Header suffix out of range; no element {position}")
        return self.sequencer.lines[position - 1]

    def _set_field(self, field: str, accept: Callable[[str], str], command: Command) -> None:
        setattr(self._line(command), field, int(accept(command.arguments[0])))
        self._edited()

    def _get_field(self, field: str, command: Command) -> str:
        return str(int(getattr(self._line(command), field)))

    def _set_jump(self, command: Command) -> None:
        self._line(command).jumps = one_of("INDex", "NEXT", "OFF")(command.arguments[0]) != "OFF"

    def _assign(self, command: Command) -> None:
        self._line(command).names[command.suffixes[1]] = self._known_name(command)
        self._edited()

    def _known_name(self, command: Command) -> str:
        if (name := command.arguments[0]) not in self.sequencer.waveforms:
            raise ScpiError(-224, f"Illegal parameter value; no waveform {name}")
        return name

    def _new_waveform(self, command: Command) -> None:
        name, size, kind = command.arguments
        if name in self.sequencer.waveforms or not kind.upper().startswith("INT"):
            raise ScpiError(-224, f"Illegal parameter value; {name} must be new and of integers")
        points = int(number(1, self.limits["memory_points"])(size))
        self.sequencer.waveforms[name] = Block.constant(points, [_MIDDLE])

    def _fill_waveform(self, command: Command) -> None:
        name, words = self._known_name(command), np.frombuffer(command.block or b"", "<u2")
        if len(words) != self.sequencer.waveforms[name].length:
            raise ScpiError(-222, f"Data out of range; {len(words)} points do not fill {name}")
        self.sequencer.waveforms[name] = Block.from_samples(words[None])

    def _delete_waveform(self, command: Command) -> None:
        if command.arguments[0].upper() == "ALL":
            self.sequencer.waveforms.clear()
        else:
            self.sequencer.waveforms.pop(command.arguments[0], None)
        self._edited()
