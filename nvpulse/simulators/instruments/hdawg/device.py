"""An HDAWG's nodes and cores, and what its Wave and Mark connectors carry."""

import json
import re
from collections.abc import Mapping
from fractions import Fraction
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from nvpulse.errors import InstrumentError
from nvpulse.files import fold_keys
from nvpulse.simulators.instruments.emulator import Emulator, Playback
from nvpulse.simulators.instruments.hdawg import nodes
from nvpulse.simulators.instruments.hdawg.core import ROWS, Core, keep_source, silence
from nvpulse.simulators.instruments.hdawg.seqc import SeqcError
from nvpulse.simulators.instruments.hdawg.server import SERIAL, DataServer
from nvpulse.simulators.instruments.hdawg.stacking import stacked
from nvpulse.timeline import Item, Timeline
from nvpulse.timeline.structure import Levels

_MARKER_SOURCES, _HIGH = range(4, 8), 17
_RISING_EDGE = 1
_TRIGGER_INPUTS = 4  # the node list gives the higher values to "Trigger Out 1" to "Trigger Out 4"
_DIRECT_RANGE = 0.8
_UNSYNCHRONISED_LAG = 4096  # samples for each core; on hardware it differs from start to start


class HDAWGEmulator(Emulator):
    """Where the hardware's behaviour is not known, it assumes the worse one.

    A marker stays high after its core stops, a short loop leaves gaps, and so does a full cache.

    An output is busy after a change of its switch, path or range (LabOne Q, device_hdawg.py). No
    time passes here, so it stays busy until its `busy` node has been read `busy_reads` times.
    `started_too_soon` tells whether the cores were last started before that.
    """

    listens = False

    def __init__(self, init: Mapping[str, Any] | None = None, *, port: int = 0) -> None:
        super().__init__(fold_keys(init or {}, ("model", "limits", "trigger_input")), port=port)
        self._channels = 4 if str(self.init.get("model")).strip().endswith("4") else 8
        self.nodes = nodes.first_values(f"HDAWG{self._channels}")
        self.cores: dict[int, Core] = {}
        self.errors: list[str] = []
        self.server = DataServer(self)
        self.warnings: list[tuple[str, int, str]] = []
        """Messages beside `errors`, each as code, severity and text. 0 is a note, 1 a warning."""
        self.busy_reads = 1
        self.started_too_soon = False
        self._has_played: set[int] = set()
        self._busy: dict[str, int] = {}

    def open(self) -> None:
        self.server.is_open = True

    def close(self) -> None:
        self.server.is_open = False

    @property
    def connection(self) -> dict[str, Any]:
        shortcut = {"compiler": keep_source} if self.is_hurried else {}
        return {"address": f"{SERIAL}@{self.server.host}", "connection": self.server, **shortcut}

    @property
    def is_quiet(self) -> bool:
        return self.resting_high == frozenset()

    @property
    def resting_high(self) -> frozenset[str] | None:
        sources = [self.nodes[f"triggers/out/{n}/source"] for n in range(self._channels)]
        for channel, source in enumerate(sources):
            may_be_high = source in _MARKER_SOURCES and channel // 2 in self._has_played
            if self.nodes[f"sigouts/{channel}/on"] or may_be_high:
                return None
        return frozenset(f"mark{n + 1}" for n, source in enumerate(sources) if source == _HIGH)

    def report_gap(self, core: int = 0) -> None:
        """What the gap detector does, if it is on (LabOne Q, device_collection.py)."""
        if self.nodes["raw/system/awg/runtimechecks/enable"]:
            self.warnings.append(("AWGRUNTIMEERROR", 0, f"Gap detected on AWG core {core}"))

    def playback(self) -> Playback | None:
        if not (running := self._running()):
            return None
        try:
            lines = [self._connectors(index, running) for index in range(self._channels // 2)]
        except SeqcError as error:
            raise InstrumentError(f"The emulated HDAWG stops: {error}.") from error
        empty = [Timeline(line[0].tick, line[0].channels, ()) for line in lines]
        bursts = [
            stacked([part or nothing for part, nothing in zip(parts, empty, strict=True)])
            for parts in zip_longest(*lines)
        ]
        if not any(burst.length for burst in bursts):
            return None
        # Cores that take different times for a pass drift apart.
        shapes = {(lines[index][0].length, len(lines[index])) for index in running}
        endless = len(shapes) == 1 and all(self.cores[i].program.endless for i in running)
        scales = [
            self._full_scale(n) for n in range(self._channels) if self.nodes[f"sigouts/{n}/on"]
        ]
        full_scale = max(scales, default=1.0)
        first = bursts[0] if bursts[0].length else None
        return Playback((first, *bursts[1:]), endless, full_scale, full_scale / 32766)

    def is_writable(self, path: str) -> bool:
        return nodes.is_writable(path)

    def read(self, path: str) -> Any:
        if wave := self._wave(path):
            return wave[0].read(wave[1])
        if path == "raw/error/json/errors":
            found = [("ERROR", 2, text) for text in self.errors] + self.warnings
            messages = [{"code": c, "severity": float(s), "message": text} for c, s, text in found]
            return json.dumps({"messages": messages})
        if self._busy.get(path):
            self._busy[path] -= 1
            return 1
        if path not in self.nodes:
            raise RuntimeError(f"Path /{SERIAL}/{path} not found.")
        return self.nodes[path]

    def write(self, path: str, value: Any) -> None:
        """A refusal by the device goes to its error list, and the call itself succeeds."""
        try:
            if wave := self._wave(path):
                wave[0].write(wave[1], np.asarray(value))
            elif path not in self.nodes or not nodes.is_writable(path):
                raise RuntimeError(f"Path /{SERIAL}/{path} not found, or read-only.")
            elif path == "raw/error/clear":
                self.errors.clear()
                self.warnings.clear()
            elif found := re.fullmatch(r"awgs/(\d)/(elf/data|reset|enable)", path):
                self._command(int(found[1]), found[2], value)
            else:
                self._store(path, type(self.nodes[path])(nodes.nearest_legal(path, value)))
        except SeqcError as error:
            self.errors.append(str(error))

    def _store(self, path: str, value: Any) -> None:
        output = re.fullmatch(r"(sigouts/\d)/(on|range|direct)", path)
        if output and value != self.nodes[path]:
            self._busy[f"{output[1]}/busy"] = self.busy_reads
        self.nodes[path] = value

    def _wave(self, path: str) -> tuple[Core, int] | None:
        found = re.fullmatch(r"awgs/(\d)/waveform/waves/(\d{1,5})", path)
        if found and int(found[1]) in self.cores:
            return self.cores[int(found[1])], int(found[2])
        return None

    def _command(self, index: int, command: str, value: Any) -> None:
        if command == "enable":
            if self.nodes[f"awgs/{index}/pipeliner/mode"]:  # LabOne Q, device_hdawg.py
                raise SeqcError(f"core {index} cannot be switched while its pipeliner is on")
            self._enable(index, bool(value) and index in self.cores)
            return
        self._enable(index, False)
        self._show(index, None)
        if command == "elf/data":
            limits = {str(k).strip().lower(): v for k, v in self.init.get("limits", {}).items()}
            core = Core(
                bytes(value),
                waveforms=int(limits.get("waveforms", 1024)),
                samples=int(limits.get("memory_samples", 2**26)),
                gapless=int(limits.get("gapless_samples", 128)),
            )
            self._show(index, core)

    def _enable(self, index: int, on: bool) -> None:
        self.nodes[f"awgs/{index}/enable"] = self.nodes[f"awgs/{index}/sequencer/status"] = int(on)
        if on:
            self._has_played.add(index)
            self.started_too_soon = any(
                reads and self.nodes[path.replace("busy", "on")]
                for path, reads in self._busy.items()
            )

    def _show(self, index: int, core: Core | None) -> None:
        self.cores.pop(index, None)
        if core:
            self.cores[index] = core
        self.nodes[f"awgs/{index}/ready"] = int(core is not None)
        self.nodes[f"awgs/{index}/sequencer/program"] = core.source.encode() if core else b""
        self.nodes[f"awgs/{index}/waveform/descriptors"] = (
            core.descriptors if core else ""
        ).encode()

    def _running(self) -> list[int]:
        """Synchronised cores wait until all of them are enabled, and for a ZSync if told to."""
        indices = range(self._channels // 2)
        enabled = {i for i in indices if self.nodes[f"awgs/{i}/enable"]}
        together = {i for i in indices if self.nodes[f"awgs/{i}/synchronization/enable"]}
        if together - enabled or self.nodes["system/synchronization/source"]:
            enabled -= together
        return sorted(enabled)

    def _connectors(self, index: int, running: list[int]) -> list[Timeline]:
        """A core's four connectors, in each of its bursts."""
        bursts: list[tuple[Item, ...]] = [()]
        slowdown = 1
        if index in running:
            bursts = self.cores[index].bursts()
            self._require_plain(index)
            slowdown = 2 ** self.nodes[f"awgs/{index}/time"]
            if not self._hears_trigger(index):
                bursts = bursts[:1]
            if bursts[0] and not self.nodes[f"awgs/{index}/synchronization/enable"]:
                bursts[0] = (silence(_UNSYNCHRONISED_LAG * running.index(index)), *bursts[0])
        tick = 1 / Fraction(self.nodes["system/clocks/sampleclock/freq"])
        names = [f"{kind}{2 * index + side + 1}" for kind in ("wave", "mark") for side in (0, 1)]
        return [
            Timeline(tick * slowdown, ("",) * ROWS, burst)
            .map_levels(partial(self._route, index), *names)
            .refined(tick)
            for burst in bursts
        ]

    def _hears_trigger(self, index: int) -> bool:
        cabled = int(self.init.get("trigger_input", 1)) - 1
        return (
            cabled < _TRIGGER_INPUTS
            and self.nodes[f"awgs/{index}/auxtriggers/0/channel"] == cabled
            and self.nodes[f"awgs/{index}/auxtriggers/0/slope"] == _RISING_EDGE
            and self.nodes[f"triggers/in/{cabled}/level"] > 0
        )

    def _require_plain(self, index: int) -> None:
        paths = ["system/awg/channelgrouping", f"awgs/{index}/pipeliner/mode"]
        for side in (0, 1):
            if self.nodes[f"sigouts/{2 * index + side}/on"]:
                paths += [f"awgs/{index}/outputs/{side}/modulation/mode"]
                paths += [f"sines/{2 * index + sine}/enables/{side}" for sine in (0, 1)]
        if changed := [path for path in paths if self.nodes[path]]:
            raise SeqcError(f"it plays only with {changed[0]} at 0")

    def _route(self, index: int, played: Levels) -> Levels:
        connectors = np.zeros((4, played.shape[1]))
        for side in (0, 1):
            channel = 2 * index + side
            if self.nodes[f"sigouts/{channel}/on"]:
                gain = self.nodes[f"awgs/{index}/outputs/{side}/gains/{side}"]
                gain *= self.nodes[f"awgs/{index}/outputs/{side}/amplitude"]
                connectors[side] = played[side] * gain * self._full_scale(channel)
                connectors[side] += self.nodes[f"sigouts/{channel}/offset"] / 2
            source = self.nodes[f"triggers/out/{channel}/source"]
            is_marker = source in _MARKER_SOURCES
            connectors[2 + side] = played[source - 2] if is_marker else source == _HIGH
        return connectors

    def _full_scale(self, channel: int) -> float:
        """In volts into 50 Ω, which is half the range."""
        is_direct = self.nodes[f"sigouts/{channel}/direct"]
        return (_DIRECT_RANGE if is_direct else self.nodes[f"sigouts/{channel}/range"]) / 2
