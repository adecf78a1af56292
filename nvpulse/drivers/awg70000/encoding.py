"""From a program to the steps of a sequence, within the sequencer's limits."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from pydantic import Field, PositiveInt

from nvpulse.compiler import Waveform, regroup
from nvpulse.drivers.awg70000.models import AwgModel
from nvpulse.drivers.awg70000.seqx import Step, write_seqx
from nvpulse.drivers.generator import Dac, PortProgram, Upload, Usage, dac_note, over_capacity
from nvpulse.errors import LimitError
from nvpulse.files import Schema
from nvpulse.timeline import Block, Timeline

_BYTES_PER_POINT, _BYTES_PER_WAVEFORM, _BYTES_PER_TRACK_STEP = 5, 1500, 800
_SMALLEST_RANGE = 0.25
_LONG_WAVEFORM = 2**22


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
    """`resolutions` are the DAC bits of each channel in use, in the order of their tracks.

    `steps` counts those of the main sequence.
    """

    resolutions: dict[int, int]
    peak_to_peak: float
    steps: int


@dataclass(frozen=True)
class _Subsequence:
    """`waveforms` in turn, `count` times in all."""

    waveforms: tuple[Waveform, ...]
    count: int


_Part = Waveform | _Subsequence


def encode(program: PortProgram, model: AwgModel, limits: SequencerLimits) -> SeqxUpload:
    ports = [_channel_and_marker(port) for port in program.ports]
    channels = sorted({channel for channel, _ in ports})
    shots = [list(_parts(shot, limits)) for shot in program.shots]
    parts = [part for shot in shots for part in shot]
    blocks = {waveform.block for part in parts for waveform in _waveforms(part)}
    analog = [row for row, (_, marker) in enumerate(ports) if not marker]
    levels = np.concatenate([np.unique(block.levels[analog]) for block in blocks])
    # A square pulse at full scale is exact on the DAC, whatever its resolution.
    peak = min(max(float(np.abs(levels).max(initial=0)), _SMALLEST_RANGE / 2), model.peak)
    tracks = cache(partial(_tracks, ports=tuple(ports), channels=tuple(channels), peak=peak))

    main_steps = _count_steps(parts, limits)
    # Whether calls share a subsequence's steps is not documented, so each call counts them.
    steps = main_steps + sum(
        _count_steps([part], limits) * _count_steps(part.waveforms, limits)
        for part in parts
        if isinstance(part, _Subsequence)
    )
    waves = {wave for block in blocks for wave in tracks(block)}
    points = sum(wave.length for wave in waves)
    size = points * _BYTES_PER_POINT + len(waves) * _BYTES_PER_WAVEFORM
    usage = (
        Usage("waveform points", points, limits.memory_points),
        Usage("sequence steps", steps, limits.steps),
    )
    file = Usage("bytes", size + steps * len(channels) * _BYTES_PER_TRACK_STEP, limits.file_bytes)
    if violations := over_capacity(program.instrument, (*usage, file)):
        raise LimitError(violations)

    def table() -> Iterator[Step]:
        for shot in shots:
            first, *rest = _steps(shot, tracks, limits.repeats)
            yield from (replace(first, waits=program.triggered), *rest)

    bits = {ch: model.dac_bits - max(m for c, m in ports if c == ch) for ch in channels}
    return SeqxUpload(
        program,
        ".seqx",
        usage,
        lambda: write_seqx(program.name, list(table()), len(channels)),
        notes=dac_note(levels, peak, min(bits.values())),
        by_hand=f"set {float(1 / program.tick) / 1e9:g} GS/s, {2 * peak:.6g} V peak to peak, "
        + ", ".join(f"{bits[ch]} bits on channel {ch}" for ch in channels),
        dacs={f"ch{ch}": Dac(bits[ch], peak) for ch, marker in ports if not marker},
        resolutions=bits,
        peak_to_peak=2 * peak,
        steps=main_steps,
    )


def _parts(shot: Timeline, limits: SequencerLimits) -> Iterator[_Part]:
    """A long cycle that is mostly waits becomes a subsequence, in which each wait is a loop."""
    cut = partial(regroup, shortest=limits.min_points, granule=limits.granularity)
    for waveform in cut(shot):
        block = waveform.block
        is_long = block.length > _LONG_WAVEFORM and len(block.ticks) > 1
        pieces = cut(replace(shot, items=(block,))) if is_long else []
        if len(pieces) < 2:
            yield waveform
        elif waveform.count == 1:
            yield from pieces
        else:
            yield _Subsequence(tuple(pieces), waveform.count)


def _waveforms(part: _Part) -> tuple[Waveform, ...]:
    return part.waveforms if isinstance(part, _Subsequence) else (part,)


def _count_steps(parts: Iterable[_Part], limits: SequencerLimits) -> int:
    return sum(-(-part.count // limits.repeats) for part in parts)


def _steps(
    parts: Iterable[_Part], tracks: Callable[[Block], tuple[Block, ...]], most: int
) -> Iterator[Step]:
    for part in parts:
        for done in range(0, part.count, most):
            count = min(part.count - done, most)
            if isinstance(part, Waveform):
                yield Step(tracks(part.block), count)
            else:
                yield Step((), count, subsequence=tuple(_steps(part.waveforms, tracks, most)))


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
