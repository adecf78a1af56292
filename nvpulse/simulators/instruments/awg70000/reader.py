"""Reading a SEQX file as the instrument does."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

from nvpulse.timeline import Block

_NAMESPACE = "{http://www.tektronix.com}"
_LARGEST_CONTENT = 2 * 10**9
_STEP_START = re.compile(rb"<Step>\s*<StepNumber>(\d{1,9})</StepNumber>")


class SeqxError(ValueError):
    pass


@dataclass(frozen=True)
class TableStep:
    """`repeats` 0 is endless. `go_to` counts from 1, and None is the next step.

    `assets` names a waveform for each track, or one subsequence if the step `calls` it.
    """

    assets: tuple[str, ...]
    repeats: int
    waits: bool
    go_to: int | None
    calls: bool = False


@dataclass(frozen=True)
class SeqxFile:
    """A waveform has two rows: the level from −1 to 1, and the marker byte."""

    sequences: dict[str, tuple[TableStep, ...]]
    waveforms: dict[str, Block]


def read_seqx(content: bytes) -> SeqxFile:
    sequences, waveforms = {}, {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_CONTENT:
                raise SeqxError("the archive unpacks to more than 2 GB")
            for name in archive.namelist():
                path = PurePosixPath(name)
                if path.match("Sequences/*.sml"):
                    sequences[path.stem] = tuple(_read_steps(archive.read(name)))
                elif path.match("Waveforms/*.wfmx"):
                    waveforms[path.stem] = _read_waveform(archive.read(name))
    except (
        zipfile.BadZipFile,
        zlib.error,
        ElementTree.ParseError,
        EOFError,
        LookupError,
        OSError,
        OverflowError,
        RuntimeError,
        ValueError,
    ) as error:
        raise SeqxError(str(error)) from error
    if not sequences:
        raise SeqxError("the archive holds no sequence")
    return SeqxFile(sequences, waveforms)


def _text(element: ElementTree.Element, tag: str) -> str:
    found = next(element.iter(_NAMESPACE + tag), None)
    if found is None or found.text is None:
        raise SeqxError(f"{tag} is missing")
    return found.text


def _read_steps(xml: bytes) -> Iterator[TableStep]:
    """A sweep has thousands of steps that differ only in number, so each text is parsed once."""
    head, *rest = _STEP_START.split(xml)
    numbers, texts = rest[::2], rest[1::2]
    distinct = list(dict.fromkeys(texts))
    root = ElementTree.fromstring(b"<Step>".join([head, *distinct]))
    steps = list(root.iter(_NAMESPACE + "Step"))
    if len(steps) != len(distinct):
        raise SeqxError("a step does not begin with its number")
    elements = dict(zip(distinct, steps, strict=True))
    known: dict[bytes, TableStep] = {}
    for number, (stated, text) in enumerate(zip(numbers, texts, strict=True), start=1):
        if int(stated) != number:
            raise SeqxError(f"step {number} is out of order")
        if text not in known:
            known[text] = _read_step(elements[text], number)
        yield known[text]


def _read_step(step: ElementTree.Element, number: int) -> TableStep:
    kinds = {kind.text for kind in step.iter(_NAMESPACE + "AssetType")}
    if kinds not in ({"Waveform"}, {"Sequence"}):
        raise SeqxError(f"step {number} must hold either waveforms or a subsequence")
    count = int(_text(step, "RepeatCount"))
    if count < 1:
        raise SeqxError(f"step {number} has a repeat count of {count}")
    target = _text(step, "GoTo")
    return TableStep(
        assets=tuple(asset.text or "" for asset in step.iter(_NAMESPACE + "AssetName")),
        repeats={"Once": 1, "Infinite": 0, "RepeatCount": count}[_text(step, "Repeat")],
        waits=_text(step, "WaitInput") != "None",
        go_to={"Next": None, "First": 1, "StepIndex": int(_text(step, "GoToStep"))}[target],
        calls=kinds == {"Sequence"},
    )


def _read_waveform(content: bytes) -> Block:
    offset = re.search(rb'offset="(\d{1,12})"', content[:200])
    if offset is None:
        raise SeqxError("a waveform has no header")
    header, data = ElementTree.fromstring(content[: int(offset[1])]), content[int(offset[1]) :]
    points = int(_text(header, "NumberSamples"))
    has_markers = _text(header, "MarkersIncluded") == "true"
    if points < 1 or len(data) != points * (5 if has_markers else 4):
        raise SeqxError(f"a waveform of {points} points has {len(data)} bytes")
    levels = np.frombuffer(data, "<f4", points)
    markers = np.frombuffer(data, np.uint8, offset=4 * points) if has_markers else 0 * levels
    if not np.isfinite(levels).all():
        raise SeqxError("a waveform holds a level that is not a number")
    return Block.from_samples(np.stack([levels.clip(-1, 1), markers]))
