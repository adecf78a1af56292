"""nvpulse's own sequence file, in TOML."""

import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Literal

import tomlkit

from nvpulse.errors import InputError
from nvpulse.files import Schema, Time, read_toml, validate
from nvpulse.sequences.sequence import Sequence
from nvpulse.units import format_exact


class _SequenceFile(Schema):
    format: Literal[1] = 1
    name: str | None = None
    frames: str | None = None
    pulses: str | None = None
    tau: Time | None = None
    claims: tuple[str, ...] = ()
    source: str = ""
    provenance: str = ""


def read_native(path: Path) -> Sequence:
    file = validate(_SequenceFile, read_toml(path), path)
    try:
        return replace(
            _cycle(file),
            tau=file.tau,
            name=file.name or path.stem,
            claims=file.claims,
            source=file.source,
            provenance=file.provenance,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def to_toml(sequence: Sequence) -> str:
    """The text of a sequence file that reads back as an equal sequence."""
    document = tomlkit.document()
    document.update(format=1, name=sequence.name)
    for key in ("source", "provenance"):
        if getattr(sequence, key):
            document[key] = getattr(sequence, key)
    document["claims"] = tomlkit.item(list(sequence.claims)).multiline(len(sequence.claims) > 4)
    if sequence.tau is not None:
        document["tau"] = f"{format_exact(sequence.tau * 10**9)} ns"
    if sequence.has_frames and Sequence.from_frames(sequence.frames).steps == sequence.steps:
        document["frames"] = _wrapped(sequence.to_frame_text())
    elif sequence.start == (0, 0, 1):
        document["pulses"] = _wrapped(sequence.to_pulse_text())
    else:
        raise InputError(f"{sequence.name} can be saved neither as frames nor, from +z, as pulses.")
    return tomlkit.dumps(document)


def _cycle(file: _SequenceFile) -> Sequence:
    if file.pulses is None:
        if file.frames is None:
            raise InputError('give frames = "+z -z" or pulses = "tau 180@+x tau".')
        return Sequence.from_frames(file.frames)
    sequence = Sequence.from_pulses(file.pulses)
    if file.frames is not None and Sequence.from_frames(file.frames).frames != sequence.frames:
        raise InputError("frames and pulses describe different cycles. Keep one of them.")
    return sequence


def _wrapped(tokens: str) -> tomlkit.items.String:
    lines = textwrap.wrap(tokens, 96, break_on_hyphens=False, break_long_words=False)
    if len(lines) == 1:
        return tomlkit.string(tokens)
    return tomlkit.string("\n".join(lines) + "\n", multiline=True)
