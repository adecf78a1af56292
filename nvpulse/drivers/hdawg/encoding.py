"""From a program on an HDAWG's ports to its SeqC, waveforms and node settings."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from nvpulse.drivers.generator import Dac, PortProgram, Upload, dac_note, over_capacity
from nvpulse.drivers.hdawg.layout import lay_out
from nvpulse.drivers.hdawg.options import HDAWGLimits, HDAWGOptions
from nvpulse.drivers.hdawg.seqc import CoreProgram
from nvpulse.errors import LimitError, Violation
from nvpulse.timeline import Block, Item, Timeline

Nodes = Mapping[str, float]
"""Values by their path below the device."""

CLOCK = "system/clocks/sampleclock/freq"
_BITS = 15  # a channel's marker takes the lowest of its sixteen
_LARGEST_CODE = 2 ** (_BITS - 1) - 1
_FIRST_MARKER_OF = (4, 6)  # as a Mark output's source: the core's first channel, and its second
_RISING_EDGE = 1
_ROWS = ("a", "b", "markers")
_SURE_TRIGGER_INPUTS = 4
_DROPS_OUT = "An HDAWG's active-low lines may go low for a moment at each start."


@dataclass(frozen=True)
class Port:
    """A connector. `channel` counts from 0."""

    is_wave: bool
    channel: int

    @classmethod
    def named(cls, name: str) -> "Port":
        return cls(name.startswith("wave"), int(name[-1]) - 1)


@dataclass(frozen=True, kw_only=True)
class SeqcUpload(Upload):
    """`settings` leave the outputs off; `outputs` then switch on those that are wired."""

    cores: Mapping[int, CoreProgram]
    settings: Nodes
    outputs: Nodes


def encode(program: PortProgram, options: HDAWGOptions) -> SeqcUpload:
    ports = [Port.named(name) for name in program.ports]
    waves = [row for row, port in enumerate(ports) if port.is_wave]
    blocks = {block for shot in program.shots for block, _ in shot.blocks()}
    levels = np.concatenate([np.unique(block.levels[waves]) for block in blocks])
    span = 2 * np.abs(levels).max(initial=0) * (1 - 1e-9)
    output_range = next((each for each in options.ranges if each >= span), options.ranges[-1])
    full_scale = float(output_range / 2)

    cores = {}
    for core in sorted({port.channel // 2 for port in ports}):
        coded = cache(partial(_coded, ports=ports, core=core, full_scale=full_scale))
        shots = tuple(
            _laid_out(replace(shot.map_blocks(coded), channels=_ROWS), options.limits)
            for shot in program.shots
        )
        cores[core] = CoreProgram(program.name, shots, program.triggered)
    by_resource = zip(*(core.usage(options.limits) for core in cores.values()), strict=True)
    fullest = tuple(max(usages, key=lambda usage: usage.used) for usages in by_resource)
    if violations := [*over_capacity(program.instrument, fullest), *_unawaitable(program, options)]:
        raise LimitError(violations)

    settings = dict(_settings(program, ports, output_range, options))
    outputs = dict(map(_switched_on, ports))
    return SeqcUpload(
        program,
        ".zip",
        fullest,
        lambda: _archive(cores, settings, outputs),
        notes=dac_note(levels, full_scale, _BITS) + (_DROPS_OUT,) * bool(program.safe_high),
        by_hand="set the nodes that nodes.json lists inside it",
        dacs={program.ports[row]: Dac(_BITS, full_scale) for row in waves},
        cores=cores,
        settings=settings,
        outputs=outputs,
    )


def samples(wave: Block) -> NDArray[np.int16]:
    """Three rows. As integers, since the toolkit would truncate floats."""
    return np.repeat(wave.levels.astype(np.int16), wave.ticks, axis=1)


@lru_cache(maxsize=4096)
def _laid_out(shot: Timeline, limits: HDAWGLimits) -> tuple[Item, ...]:
    """Shots that do not fit in one upload are encoded again in halves, and gates recur."""
    return lay_out(shot, limits)


def _unawaitable(program: PortProgram, options: HDAWGOptions) -> Iterator[Violation]:
    if not program.triggered:
        return
    if options.trigger_input > _SURE_TRIGGER_INPUTS:
        # The node list calls the values for inputs 5 to 8 "Trigger Out 1" to "Trigger Out 4".
        problem = f"it is not certain that a core can wait for Trig {options.trigger_input}"
        yield Violation(program.instrument, "trigger", problem, "Use a trigger_input of 1 to 4")
    for port in sorted(program.safe_high):
        problem = "an active-low line would not stay high while the core waits for its trigger"
        remedy = "Wire it to the instrument that sends the trigger"
        yield Violation(f"{program.instrument}.{port}", "trigger", problem, remedy)


def _coded(block: Block, ports: list[Port], core: int, full_scale: float) -> Block:
    rows = np.zeros((len(_ROWS), len(block.ticks)))
    for row, port in zip(block.levels, ports, strict=True):
        if port.channel // 2 != core:
            continue
        if port.is_wave:
            # Levels past the largest range are refused by the caller, with the other limits.
            rows[port.channel % 2] = 2 * np.rint(_LARGEST_CODE * (row / full_scale).clip(-1, 1))
        else:
            rows[2] += row * 4 ** (port.channel % 2)
    return Block.of(block.ticks, rows)


def _settings(
    program: PortProgram, ports: list[Port], output_range: Fraction, options: HDAWGOptions
) -> Iterator[tuple[str, float]]:
    """Everything that another program may have left in a state that changes the output."""
    yield CLOCK, float(1 / program.tick)
    yield "system/awg/channelgrouping", 0
    yield "system/synchronization/source", 0
    used = {port.channel // 2 for port in ports}
    for core in range(options.channels // 2):
        # Synchronised cores start on one clock edge. An idle one among them would block all.
        yield f"awgs/{core}/synchronization/enable", int(core in used)
    for core in sorted(used):
        yield f"awgs/{core}/pipeliner/mode", 0
        yield f"awgs/{core}/single", 1
        yield f"awgs/{core}/time", 0
        yield from ((f"awgs/{core}/outputs/{side}/hold", 0) for side in (0, 1))
        if program.triggered:
            yield f"awgs/{core}/auxtriggers/0/channel", options.trigger_input - 1
            yield f"awgs/{core}/auxtriggers/0/slope", _RISING_EDGE
    if program.triggered:
        yield f"triggers/in/{options.trigger_input - 1}/level", float(options.trigger_level)
        yield f"triggers/in/{options.trigger_input - 1}/imp50", 1
    for channel in (port.channel for port in ports if port.is_wave):
        core, side = divmod(channel, 2)
        yield f"sigouts/{channel}/direct", 0
        yield f"sigouts/{channel}/range", float(output_range)
        yield f"sigouts/{channel}/offset", 0.0
        yield f"awgs/{core}/outputs/{side}/modulation/mode", 0
        yield f"awgs/{core}/outputs/{side}/gains/{side}", 1.0
        yield from ((f"sines/{2 * core + sine}/enables/{side}", 0) for sine in (0, 1))


def _switched_on(port: Port) -> tuple[str, int]:
    if port.is_wave:
        return f"sigouts/{port.channel}/on", 1
    return f"triggers/out/{port.channel}/source", _FIRST_MARKER_OF[port.channel % 2]


def _archive(cores: Mapping[int, CoreProgram], settings: Nodes, outputs: Nodes) -> bytes:
    """Members are named after the nodes that they go to, and carry no date."""
    start = {**outputs, **{f"awgs/{core}/enable": 1 for core in cores}}
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:

        def add(name: str, content: str | bytes) -> None:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

        add("nodes.json", json.dumps({"settings": settings, "start": start}, indent=2))
        for index, core in cores.items():
            add(f"awgs/{index}.seqc", core.source)
            for wave, slot in core.waves.items():
                add(f"awgs/{index}/waveform/waves/{slot}", samples(wave).T.astype("<i2").tobytes())
    return file.getvalue()
