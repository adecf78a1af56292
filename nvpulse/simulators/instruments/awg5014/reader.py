"""Reading an .awg file."""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from nvpulse.timeline import Block

_WAVEFORM_RECORD = re.compile(r"WAVEFORM_([A-Z]+)_(\d{1,6})")
_SEQUENCE_RECORD = re.compile(r"SEQUENCE_(\w+)_(\d{1,6})")
_WAVEFORM_NAME = "WAVEFORM_NAME_CH_"

Records = dict[str, bytes]


class AwgFileError(ValueError):
    """The bytes are not an .awg file that the instrument would load."""


@dataclass
class Element:
    """An element of the sequence. `go_to` counts only if `goes`."""

    names: dict[int, str] = field(default_factory=dict)
    count: int = 1
    infinite: bool = False
    waits: bool = False
    jumps: bool = False
    goes: bool = False
    go_to: int = 1


@dataclass(frozen=True)
class AwgFile:
    """Each waveform is one row of 16-bit words."""

    settings: dict[str, float]
    waveforms: dict[str, Block]
    lines: list[Element]


def read_awg(data: bytes) -> AwgFile:
    settings: dict[str, float] = {}
    waves: dict[int, Records] = defaultdict(dict)
    lines: dict[int, Records] = defaultdict(dict)
    for name, value in _records(data):
        if match := _WAVEFORM_RECORD.fullmatch(name):
            waves[int(match[2])][match[1]] = value
        elif match := _SEQUENCE_RECORD.fullmatch(name):
            lines[int(match[2])][match[1]] = value
        elif len(value) in (2, 8):  # the instrument skips records that it does not know
            settings[name] = struct.unpack("<h" if len(value) == 2 else "<d", value)[0]
    if list(settings)[:2] != ["MAGIC", "VERSION"] or not 5000 <= settings["MAGIC"] <= 5999:
        raise AwgFileError("it does not begin with MAGIC and VERSION")
    if sorted(lines) != list(range(1, len(lines) + 1)):
        raise AwgFileError("a sequence element is missing")
    try:
        waveforms = dict(map(_waveform, waves.values()))
        return AwgFile(settings, waveforms, [_line(lines[number]) for number in sorted(lines)])
    except (KeyError, ValueError, struct.error) as error:
        raise AwgFileError(f"a record is missing or malformed: {error}") from error


def _records(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while position < len(data):
        name_size, size = (
            int.from_bytes(data[at : at + 4], "little") for at in (position, position + 4)
        )
        start = position + 8 + name_size
        if start + size > len(data):
            raise AwgFileError("it ends within a record")
        yield _string(data[position + 8 : start]), data[start : start + size]
        position = start + size


def _string(raw: bytes) -> str:
    if not raw.endswith(b"\0") or not (text := raw[:-1].decode("latin-1")).isprintable():
        raise AwgFileError("a name is not text that ends in NUL")
    return text


def _waveform(records: Records) -> tuple[str, Block]:
    (length,) = struct.unpack("<l", records["LENGTH"])
    if records["TYPE"] != b"\x01\x00" or length < 1 or len(records["DATA"]) != 2 * length:
        raise AwgFileError(f"a waveform does not hold {length} integer samples")
    return _string(records["NAME"]), Block.from_samples(np.frombuffer(records["DATA"], "<u2")[None])


def _line(records: Records) -> Element:
    if any(records.get("IS_SUBSEQ", b"")):
        raise AwgFileError("subsequences are not emulated")
    (count,) = struct.unpack("<l", records["LOOP"])
    wait, jump, go_to = (struct.unpack("<h", records[key])[0] for key in ("WAIT", "JUMP", "GOTO"))
    names = {
        int(key.removeprefix(_WAVEFORM_NAME)): _string(value)
        for key, value in records.items()
        if key.startswith(_WAVEFORM_NAME)
    }
    return Element(names, count or 1, count == 0, wait != 0, jump != 0, go_to != 0, go_to or 1)
