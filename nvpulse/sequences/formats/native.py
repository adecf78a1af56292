"""nvpulse's own sequence file, in TOML."""

import textwrap
from dataclasses import replace
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from nvpulse.errors import InputError
from nvpulse.files import Schema, Time, validate
from nvpulse.files.decoding import label_text
from nvpulse.sequences.claims import rule_names
from nvpulse.sequences.pulse_text import parse_pulses
from nvpulse.sequences.sequence import Sequence, parse_tau_from
from nvpulse.units import format_exact


def _listed(claims: Any) -> Any:
    return rule_names(claims) if isinstance(claims, str) else claims


class _SequenceFile(Schema):
    format: Literal[1] = 1
    name: str | None = None
    frames: str | None = None
    pulses: str | None = None
    tau: Time | None = None
    t90: Time | None = None
    tau_from: str = "edges"
    claims: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    source: str = ""
    provenance: str = ""


def from_native(table: dict[str, Any], place: object, name: str) -> Sequence:
    """The sequence in a parsed file. `name` serves if the file gives none."""
    file = validate(_SequenceFile, table, place)
    if file.tau == 0:
        raise InputError(f"{place}, tau: zero leaves no gaps. Give it a length, like 25 ns.")
    try:
        cycle = _cycle(file)
        return replace(
            cycle,
            tau=file.tau or cycle.tau,
            t90=file.t90,
            tau_from=parse_tau_from(file.tau_from, "tau_from"),
            name=file.name or name,
            claims=file.claims,
            makes_no_claim="claims" in file.model_fields_set and not file.claims,
            source=file.source,
            provenance=file.provenance,
        )
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def to_toml(sequence: Sequence) -> str:
    """The text of a sequence file that reads back as an equal sequence."""
    entries = {"format": "1", "name": _string(sequence.name)}
    for key in ("source", "provenance"):
        if getattr(sequence, key):
            entries[key] = _string(getattr(sequence, key))
    claims = list(map(_string, sequence.claims))
    one_a_line = "".join(f"\n    {claim}," for claim in claims) + "\n"
    if claims or sequence.makes_no_claim:
        entries["claims"] = f"[{one_a_line if len(claims) > 4 else ', '.join(claims)}]"
    for key in ("tau", "t90"):
        if getattr(sequence, key) is not None:
            entries[key] = _string(time_text(getattr(sequence, key)))
    if sequence.tau_from != "edges":
        entries["tau_from"] = _string(sequence.tau_from)
    if frames_give_same_steps(sequence):
        entries["frames"] = _wrapped(sequence.to_frame_text())
    elif sequence.start == (0, 0, 1):
        entries["pulses"] = _wrapped(sequence.to_pulse_text())
    else:
        raise InputError(f"{sequence.name} can be saved neither as frames nor, from +z, as pulses.")
    return "".join(f"{key} = {value}\n" for key, value in entries.items())


def frames_give_same_steps(sequence: Sequence) -> bool:
    return sequence.has_frames and Sequence.from_frames(sequence.frames).steps == sequence.steps


def time_text(seconds: Fraction) -> str:
    return f"{format_exact(seconds * 10**9)} ns"


def _cycle(file: _SequenceFile) -> Sequence:
    if file.pulses is None:
        if file.frames is None:
            raise InputError('give frames = "+z -z" or pulses = "tau 180@+x tau".')
        return Sequence.from_frames(file.frames)
    train = parse_pulses(file.pulses, file.tau)
    sequence = Sequence(train.steps, tau=train.tau, notes=train.notes)
    if file.frames is not None and Sequence.from_frames(file.frames).frames != sequence.frames:
        raise InputError("frames and pulses describe different cycles. Keep one of them.")
    return sequence


def _string(text: str) -> str:
    """A TOML 1.0 string. (tomlkit writes TOML 1.1's escapes, which tomllib cannot read.)"""
    escaped = label_text(text).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'


def _wrapped(tokens: str) -> str:
    lines = textwrap.wrap(tokens, 96, break_on_hyphens=False, break_long_words=False)
    return f'"{tokens}"' if len(lines) == 1 else '"""' + "\n".join(lines) + '\n"""'
