"""Writing an .awg file: a setup, its waveforms and its sequence, as named records."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nvpulse.timeline import Block

ZERO_CODE = 8191
MARKER_BITS = {1: 2**14, 2: 2**15}

_FIRST_WAVEFORM = 21  # the instrument's own waveforms come before
_SEQUENCE_MODE, _INTEGER_SAMPLES = 4, 1
_TIMESTAMP = struct.pack("<8H", 2000, 1, 6, 1, 0, 0, 0, 0)  # fixed, so equal programs are equal


@dataclass(frozen=True)
class Element:
    """A line of the sequence. `waves` holds each channel's 16-bit words, as one row."""

    waves: Mapping[int, Block]
    repeats: int
    waits: bool


@dataclass(frozen=True)
class AwgFile:
    """A sequence whose last element goes back to the first. Loading it switches nothing on."""

    name: str
    sample_rate: float
    peak_to_peak: float
    elements: tuple[Element, ...]

    @property
    def channels(self) -> tuple[int, ...]:
        return tuple(self.elements[0].waves)

    @cached_property
    def wave_names(self) -> dict[Block, str]:
        waves = dict.fromkeys(wave for element in self.elements for wave in element.waves.values())
        return {wave: f"{self.name}_{number:05d}" for number, wave in enumerate(waves, start=1)}

    def to_bytes(self) -> bytes:
        records = (*self._settings(), *self._waveforms(), *self._sequence())
        return b"".join(
            part
            for name, data in records
            for part in (struct.pack("<II", len(name) + 1, len(data)), _text(name), data)
        )

    def _settings(self) -> Iterator[tuple[str, bytes]]:
        yield "MAGIC", _short(5000)
        yield "VERSION", _short(1)
        yield "SAMPLING_RATE", struct.pack("<d", self.sample_rate)
        yield "CLOCK_SOURCE", _short(1)
        yield "TRIGGER_SOURCE", _short(1)
        yield "TRIGGER_INPUT_SLOPE", _short(1)
        yield "RUN_MODE", _short(_SEQUENCE_MODE)
        yield "RUN_STATE", _short(0)
        for channel in self.channels:
            yield f"CHANNEL_STATE_{channel}", _short(0)
            yield f"ANALOG_METHOD_{channel}", _short(1)
            yield f"ANALOG_AMPLITUDE_{channel}", struct.pack("<d", self.peak_to_peak)
            yield f"ANALOG_OFFSET_{channel}", struct.pack("<d", 0)

    def _waveforms(self) -> Iterator[tuple[str, bytes]]:
        for number, (wave, name) in enumerate(self.wave_names.items(), start=_FIRST_WAVEFORM):
            samples = np.repeat(wave.levels[0].astype("<u2"), wave.ticks)
            yield f"WAVEFORM_NAME_{number}", _text(name)
            yield f"WAVEFORM_TYPE_{number}", _short(_INTEGER_SAMPLES)
            yield f"WAVEFORM_LENGTH_{number}", struct.pack("<l", wave.length)
            yield f"WAVEFORM_TIMESTAMP_{number}", _TIMESTAMP
            yield f"WAVEFORM_DATA_{number}", samples.tobytes()

    def _sequence(self) -> Iterator[tuple[str, bytes]]:
        for number, element in enumerate(self.elements, start=1):
            yield f"SEQUENCE_WAIT_{number}", _short(element.waits)
            yield f"SEQUENCE_LOOP_{number}", struct.pack("<l", element.repeats)
            yield f"SEQUENCE_JUMP_{number}", _short(0)
            yield f"SEQUENCE_GOTO_{number}", _short(1 if number == len(self.elements) else 0)
            for channel, wave in element.waves.items():
                yield f"SEQUENCE_WAVEFORM_NAME_CH_{channel}_{number}", _text(self.wave_names[wave])


def _short(value: int) -> bytes:
    return struct.pack("<h", value)


def _text(text: str) -> bytes:
    return text.encode("ascii") + b"\0"
