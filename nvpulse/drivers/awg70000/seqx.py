"""The SEQX file of Tektronix's AWG70000 and AWG5200.

The XML comes from QCoDeS. The samples and the archive are written here, because QCoDeS 0.58
alters a caller's markers, mixes up waveforms from the tenth step on, and packs sample by sample.
"""

import io
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from qcodes.instrument_drivers.tektronix import TektronixAWG70000Base

from nvpulse.drivers.generator import content_name
from nvpulse.timeline import Block

_TIMESTAMP = re.compile(r"(?<=<Timestamp>)[^<]+")


@dataclass(frozen=True)
class Step:
    """One waveform for each track, played `count` times, after trigger A if it `waits`.

    A waveform has two rows: the level from −1 to 1, and the marker byte. A step with a
    `subsequence` plays those steps instead, and has no `tracks`.
    """

    tracks: tuple[Block, ...]
    count: int
    waits: bool = False
    subsequence: "tuple[Step, ...]" = ()


def write_seqx(name: str, steps: Sequence[Step], tracks: int) -> bytes:
    """A sequence that returns to its first step after the last. Equal input gives equal bytes."""
    called = dict.fromkeys(step.subsequence for step in steps if step.subsequence)
    callees = {inner: f"{name}_{number}" for number, inner in enumerate(called, start=1)}
    waves = dict.fromkeys(w for table in (steps, *called) for step in table for w in step.tracks)
    names = {wave: content_name(name.encode(), wave.digest) for wave in waves}

    def assets(step: Step) -> list[str]:
        return [names[wave] for wave in step.tracks] or [callees[step.subsequence]]

    tables = {label: _table(label, inner, assets, tracks, 0) for inner, label in callees.items()}
    tables[name] = _table(name, steps, assets, tracks, 1)
    return _archive(
        {
            **{f"Sequences/{label}.sml": xml.encode("ascii") for label, xml in tables.items()},
            **{f"Waveforms/{label}.wfmx": _wfmx(wave) for wave, label in names.items()},
            "setup.xml": TektronixAWG70000Base._makeSetupFile(name).encode(),
            "userNotes.txt": b"",
        }
    )


def _table(
    name: str, steps: Sequence[Step], assets: Callable[[Step], list[str]], tracks: int, then: int
) -> str:
    """After the last step comes step `then`, or the end if that is 0."""
    # QCoDeS writes each distinct step once; a sweep has thousands of copies to renumber.
    kinds = [*dict.fromkeys(steps[:-1]), steps[-1]]
    zeros = [0] * len(kinds)
    xml = TektronixAWG70000Base._makeSMLFile(
        trig_waits=[int(step.waits) for step in kinds],
        nreps=[step.count for step in kinds],
        event_jumps=zeros,
        event_jump_to=zeros,
        go_to=[*zeros[1:], then],
        elem_names=[assets(step) for step in kinds],
        seqname=name,
        chans=tracks,
        subseq_positions=[at for at, step in enumerate(kinds, start=1) if step.subsequence],
    )
    head, *bodies, last = re.split(r"<Step>\s*<StepNumber>\d+", xml)
    body = dict(zip(kinds[:-1], bodies, strict=True))
    rows = enumerate([*(body[step] for step in steps[:-1]), last], start=1)
    xml = re.sub(r'(?<=StepCount=")\d+', str(len(steps)), _undated(head))
    xml += "".join(f"<Step>\r\n<StepNumber>{number}{rest}" for number, rest in rows)
    return re.sub(r'(?<=offset=")\d{9}', f"{len(xml):09d}", xml, count=1)


def _wfmx(wave: Block) -> bytes:
    header = TektronixAWG70000Base._makeWFMXFileHeader(wave.length, markers_included=True)
    levels = np.repeat(wave.levels[0].astype("<f4"), wave.ticks)
    markers = np.repeat(wave.levels[1].astype(np.uint8), wave.ticks)
    return _undated(header).encode("ascii") + levels.tobytes() + markers.tobytes()


def _undated(xml: str) -> str:
    # The same length as a real time stamp, because the header states its own length.
    return _TIMESTAMP.sub("2020-01-01T00:00:00.000+00:00", xml)


def _archive(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path, content in files.items():
            entry = zipfile.ZipInfo(path)
            entry.create_system = 0
            archive.writestr(entry, content)
    return buffer.getvalue()
