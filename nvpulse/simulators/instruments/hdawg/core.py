"""One of the HDAWG's cores: its program, its waveform memory, and what it plays."""

import io
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nvpulse.extras import import_extra
from nvpulse.simulators.instruments.hdawg.seqc import (
    Loop,
    PlayWave,
    PlayZero,
    SeqcError,
    Slot,
    Statement,
    WaitForTrigger,
    read_seqc,
)
from nvpulse.timeline import Block, Item, repeated

ROWS = 6
"""Of what a core plays: two levels in ±1, then the two marker bits of each channel."""
_PLAIN_SOURCE = b"SeqC\n"
_CACHE_MISS = 1024  # samples of silence; the true delay is not published


class Core:
    """Loaded from the compiler's ELF file, which carries its own source."""

    def __init__(self, binary: bytes, *, waveforms: int, samples: int, gapless: int) -> None:
        self.source, self.descriptors, self._overflows = _sections(binary)
        self.program = read_seqc(self.source)
        slots = self.program.slots
        if len(slots) > waveforms or sum(slot.length for slot in slots.values()) > samples:
            raise SeqcError("the waveforms do not fit in memory")
        self._gapless = gapless
        self._vectors: dict[int, NDArray[np.uint16]] = {}

    def write(self, index: int, vector: NDArray[np.uint16]) -> None:
        if vector.dtype.itemsize != 2 or vector.shape != self.read(index).shape:
            raise SeqcError(f"the data does not have the size of waveform {index}")
        self._vectors[index] = vector.astype(np.uint16)

    def read(self, index: int) -> NDArray[np.uint16]:
        """Interleaved: first channel, second channel and, if the slot has any, the markers."""
        if (slot := self.program.slots.get(index)) is None:
            raise SeqcError(f"the program has no waveform {index}")
        if index in self._vectors:
            return self._vectors[index].copy()
        return np.zeros(slot.length * (3 if slot.markers else 2), dtype=np.uint16)

    def bursts(self) -> list[tuple[Item, ...]]:
        """One pass, cut at each wait for the trigger."""
        waves = {i: _decoded(self.read(i), slot) for i, slot in self.program.slots.items()}
        parts: list[list[Statement]] = [[]]
        for statement in self.program.statements:
            if isinstance(statement, WaitForTrigger):
                parts.append([])
            else:
                parts[-1].append(statement)
        return [tuple(self._played(part, waves)) for part in parts]

    def _played(self, statements: Iterable[Statement], waves: dict[int, Block]) -> Iterator[Item]:
        for statement in statements:
            if isinstance(statement, Loop):
                body = tuple(self._played(statement.body, waves))
                # A pass cannot be over before the sequencer has gone round the loop.
                if (late := self._gapless - sum(item.length for item in body)) > 0:
                    body += (silence(late),)
                yield from repeated(body, statement.count or 0)
            elif isinstance(statement, PlayZero):
                yield silence(statement.length)
            elif isinstance(statement, PlayWave):
                if self._overflows:
                    yield silence(_CACHE_MISS)
                yield waves[statement.index]
            else:
                raise SeqcError("the emulator does not wait for a trigger inside a repeat")


def silence(samples: int) -> Block:
    return Block.constant(samples, np.zeros(ROWS))


def keep_source(source: str, *_: object, **__: object) -> tuple[bytes, dict[str, Any]]:
    """Stands in for `compile_seqc`, which takes seconds for a sweep. It checks nothing."""
    return _PLAIN_SOURCE + source.encode(), {
        "messages": "",
        "wavemem": {"exceedsFpgaMemory": False},
    }


def _described(slots: dict[int, Slot]) -> str:
    """The descriptors that the compiler would write, as far as the toolkit reads them."""
    waves = [
        {
            "name": f"__playWave_{index}",
            "channels": "2",
            "marker_bits": f"{slot.markers & 3};{slot.markers >> 2}",
            "length": str(slot.length),
            "play_config": "1",
        }
        for index, slot in sorted(slots.items())
    ]
    return json.dumps({"waveforms": waves})


def _sections(binary: bytes) -> tuple[str, str, bool]:
    """The source, the waveforms' descriptors, and whether they overflow the cache."""
    if binary.startswith(_PLAIN_SOURCE):
        source = binary.removeprefix(_PLAIN_SOURCE).decode(errors="replace")
        return source, _described(read_seqc(source).slots), False
    reader = import_extra("elftools.elf.elffile", "zhinst").ELFFile
    try:
        elf = reader(io.BytesIO(binary))
        source, descriptors, memory = (
            elf.get_section_by_name(name).data().decode()
            for name in (".c", ".waveforms", ".wavemem")
        )
        return source, descriptors, json.loads(memory)["exceedsFpgaMemory"]
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise SeqcError("the ELF file is damaged") from error


def _decoded(vector: NDArray[np.uint16], slot: Slot) -> Block:
    words = Block.from_samples(vector.view(np.int16).reshape(slot.length, -1).T)
    codes = words.levels.astype(int)
    rows = []
    for side in (0, 1):
        lost = (slot.markers >> 2 * side & 3).bit_count()  # markers take the lowest bits
        rows.append((codes[side] >> lost) / (32767 >> lost))
    rows += [(codes[-1] & slot.markers) >> bit & 1 for bit in range(4)]
    return Block.of(words.ticks, rows)
