"""From a program to the elements of an .awg file, within the hardware sequencer's limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from pydantic import Field, PositiveInt

from nvpulse.compiler import regroup
from nvpulse.compiler.regroup import Waveform
from nvpulse.drivers.awg5014.awg_file import MARKER_BITS, ZERO_CODE, AwgFile, Element
from nvpulse.drivers.generator import Dac, PortProgram, Upload, Usage, dac_note, over_capacity
from nvpulse.errors import LimitError, Violation
from nvpulse.files import Schema
from nvpulse.timeline import Block

ANALOG = {f"ch{channel}": channel for channel in range(1, 5)}
MARKERS = {f"{port}_m{m}": (channel, m) for port, channel in ANALOG.items() for m in MARKER_BITS}
PEAK = 2.25

_DAC_BITS = 14
_SMALLEST_RANGE_MV = 20
_LARGEST_FILE = 650_000_000
_BYTES_PER_RECORD_GROUP = 400


class Awg5014Limits(Schema):
    """The `limits` of a bench file's entry. `memory_points` is for each channel."""

    min_points: int = Field(250, ge=250)
    memory_points: PositiveInt = 16_200_000
    waveforms: PositiveInt = 16_200
    steps: int = Field(8000, ge=1, lt=2**15)
    repeats: int = Field(65_536, ge=1, lt=2**31)


@dataclass(frozen=True, kw_only=True)
class AwgUpload(Upload):
    file: AwgFile


def encode(program: PortProgram, limits: Awg5014Limits) -> AwgUpload:
    # One waveform under the minimum would turn on the software sequencer, without an error.
    shots = [regroup(shot, shortest=limits.min_points, granule=1) for shot in program.shots]
    if program.triggered:
        shots = [_with_single_first_pass(shot) for shot in shots]
    blocks = {waveform.block for shot in shots for waveform in shot}
    analog = [row for row, port in enumerate(program.ports) if port in ANALOG]
    levels = np.concatenate([np.unique(block.levels[analog]) for block in blocks])
    peak = _smallest_peak(float(np.abs(levels).max(initial=0)))
    words = cache(partial(_words, ports=program.ports, peak=peak))

    steps = sum(-(-waveform.count // limits.repeats) for shot in shots for waveform in shot)
    waves = {wave for block in blocks for wave in words(block).values()}
    usage = (
        Usage("points on each channel", sum(b.length for b in blocks), limits.memory_points),
        Usage("sequence steps", steps, limits.steps),
    )
    size = 2 * sum(wave.length for wave in waves) + _BYTES_PER_RECORD_GROUP * (steps + len(waves))
    seldom = Usage("waveforms", len(waves), limits.waveforms), Usage("bytes", size, _LARGEST_FILE)
    if violations := [*over_capacity(program.instrument, usage + seldom), *_not_at_rest(program)]:
        raise LimitError(violations)

    elements = tuple(
        Element(
            words(waveform.block),
            min(waveform.count - done, limits.repeats),
            waits=program.triggered and not position,
        )
        for shot in shots
        for position, waveform in enumerate(shot)
        for done in range(0, waveform.count, limits.repeats)
    )
    file = AwgFile(program.name, float(1 / program.tick), 2 * peak, elements)
    return AwgUpload(
        program,
        ".awg",
        usage,
        file.to_bytes,
        notes=dac_note(levels, peak, _DAC_BITS),
        by_hand="set the marker levels, the reference clock and the trigger input afterwards",
        dacs={port: Dac(_DAC_BITS, peak) for port in program.ports if port in ANALOG},
        file=file,
    )


def _smallest_peak(volts: float) -> float:
    """Half the narrowest range that holds `volts`. The instrument sets ranges to 1 mV."""
    return min(max(math.ceil(2000 * volts - 1e-6), _SMALLEST_RANGE_MV) / 2000, PEAK)


def _with_single_first_pass(shot: list[Waveform]) -> list[Waveform]:
    """So that it does not matter whether a repeated element waits once, or before every pass."""
    first, *rest = shot
    if first.count == 1:
        return shot
    return [Waveform(first.block), Waveform(first.block, first.count - 1), *rest]


def _not_at_rest(program: PortProgram) -> Iterator[Violation]:
    """While it waits, the instrument holds the first sample of what comes next."""
    for shot in program.shots if program.triggered else ():
        first, last = (shot.window(at, at + 1).levels[:, 0] for at in (0, shot.length - 1))
        for port, before, after in zip(program.ports, first, last, strict=True):
            # A level at both ends of an analog port is its resting level: a mixer's offset.
            is_on = before != (port in program.safe_high)
            if is_on and (port in MARKERS or before != after):
                yield Violation(
                    f"{program.instrument}.{port}",
                    "trigger",
                    "a shot starts with this port on, so it would stay on until the trigger",
                    "Raise shot.settle by at least one sample",
                )


def _words(block: Block, ports: tuple[str, ...], peak: float) -> dict[int, Block]:
    """Each used channel's samples: 14 bits of level, and a bit for each marker."""
    words: dict[int, np.ndarray] = {}
    for port, levels in zip(ports, block.levels, strict=True):
        if port in ANALOG:
            # Clipping hides nothing: levels over the peak are refused when the bench builds.
            channel, bits = ANALOG[port], np.rint((levels / peak).clip(-1, 1) * ZERO_CODE)
        else:
            channel, marker = MARKERS[port]
            bits = (levels != 0) * MARKER_BITS[marker]
        words[channel] = words.get(channel, ZERO_CODE) + bits
    return {channel: Block.of(block.ticks, [words[channel]]) for channel in sorted(words)}
