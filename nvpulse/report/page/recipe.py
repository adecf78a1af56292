"""The files that make a run again: its sequence, its bench, and a Python script.

Users' text enters the script only through `repr`.
"""

import io
import textwrap
from collections.abc import Mapping
from dataclasses import asdict, replace
from fractions import Fraction
from typing import Any

from ruamel.yaml import YAML

from nvpulse.drivers import Bench
from nvpulse.errors import InputError
from nvpulse.sequences import TimedSequence, to_toml
from nvpulse.simulators.spins import Sample
from nvpulse.theory.targets import retarget
from nvpulse.units import exact

BENCH_FILE = "bench.yaml"
_SEQUENCE_FILE = "sequence.toml"
_SCRIPT_FILE = "again.py"
_INDENT = "    "


class Code(str):
    """Text that stands in the script as it is."""


def files(
    bench: Bench, timed: TimedSequence | tuple[TimedSequence, ...] | None, statements: list[str]
) -> dict[str, str]:
    """The text of each file by its name.

    `statements` find a single sequence in `timed`, and several in `sequences`.
    """
    found: dict[str, str] = {}
    if isinstance(timed, TimedSequence):
        statements = [*_loading(timed, _SEQUENCE_FILE, found), *statements]
    elif timed:
        lines = ["sequences = []"]
        for number, each in enumerate(timed, start=1):
            lines += [*_loading(each, f"sequence-{number}.toml", found), "sequences.append(timed)"]
        statements = [*lines, *statements]
    script = "\n".join(["import nvpulse as nv", "", *statements, ""])
    imports = {"replace(": "dataclasses import replace", "Fraction(": "fractions import Fraction"}
    heading = "".join(f"from {what}\n" for word, what in imports.items() if word in script)
    return found | {BENCH_FILE: _bench_text(bench), _SCRIPT_FILE: f"{heading}\n{script}".lstrip()}


def _loading(timed: TimedSequence, name: str, found: dict[str, str]) -> list[str]:
    """The statements that set `timed`. The file that they read, if any, is added to `found`."""
    try:
        found[name] = to_toml(timed.sequence)
    except InputError:
        load = call("nv.Sequence", _steps(timed), start=timed.sequence.start, **_labels(timed))
    else:
        load = call("nv.load", name)
    return [f"sequence = {load}", *_timing(timed)]


def call(function: str, *arguments: Any, **keywords: Any) -> Code:
    """A call, without the keywords that are None."""
    given = [f"{key}={literal(value)}" for key, value in keywords.items() if value is not None]
    return _enclosed(f"{function}(", [*map(literal, arguments), *given], ")")


def literal(value: Any) -> str:
    if isinstance(value, Code):
        return value
    if isinstance(value, Fraction):
        return repr(float(value) if exact(float(value)) == value else value)
    if isinstance(value, Mapping):
        return _enclosed("{", [f"{key!r}: {literal(item)}" for key, item in value.items()], "}")
    if isinstance(value, tuple | list):
        items = ", ".join(map(literal, value)) + "," * (len(value) == 1)
        is_numbers = not any(quote in items for quote in "'\"")
        if len(items) > 70 and is_numbers:
            lines = textwrap.wrap(items, 76, break_on_hyphens=False, break_long_words=False)
            return "(\n" + "".join(f"{_INDENT}{line}\n" for line in lines) + ")"
        return f"({items})"
    return repr(value)


def sample_table(sample: Sample) -> dict[str, Any]:
    """The settings that differ from the defaults, in SI units."""
    fields = Sample.model_fields
    return {k: v for k, v in sample.to_dict().items() if getattr(sample, k) != fields[k].default}


def _enclosed(opening: str, items: list[str], closing: str) -> Code:
    line = f"{opening}{', '.join(items)}{closing}"
    if len(line) <= 76 and "\n" not in line:
        return Code(line)
    body = textwrap.indent("".join(f"{item},\n" for item in items), _INDENT)
    return Code(f"{opening}\n{body}{closing}")


def _steps(timed: TimedSequence) -> Code:
    return Code(call("nv.Sequence.from_pulses", timed.sequence.to_pulse_text()) + ".steps")


def _labels(timed: TimedSequence) -> dict[str, Any]:
    waived = {"makes_no_claim": True} if timed.sequence.makes_no_claim else {}
    return {"name": timed.name, "claims": timed.sequence.claims, **waived}


def _timing(timed: TimedSequence) -> list[str]:
    """The calls that give this timing. If none do, it is spelt out step by step."""
    shape = None if timed.shape.is_square else call("nv.Shape", **asdict(timed.shape))
    lines = [call("timed = sequence.timed", timed.tau, timed.t90, shape=shape)]
    name = Code("timed")
    if not _follows_from_targets(timed):
        spelt = {key: _exactly(getattr(timed, key)) for key in ("durations", "target")}
        kept = _exactly(timed.kept_disorder)
        return [*lines, call("timed = replace", name, **spelt, kept_disorder=kept)]
    if timed.target and timed.target[0] == timed.target[1]:
        lines.append(call("timed = nv.xxz", name, 3 * timed.target[2] - 1))
    elif timed.target:
        lines.append(call("timed = nv.xyz", name, [1 - 2 * share for share in timed.target]))
    if timed.kept_disorder:
        lines.append(call("timed = nv.keep_disorder", name, timed.kept_disorder))
    return list(lines)


def _follows_from_targets(timed: TimedSequence) -> bool:
    try:
        plain = timed.sequence.timed(timed.tau, timed.t90, shape=timed.shape)
        aimed = retarget(replace(plain, target=timed.target, kept_disorder=timed.kept_disorder))
    except InputError:
        return False
    return aimed.durations == timed.durations


def _exactly(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_exactly, value))
    return None if value is None else Code(repr(Fraction(value)))


def _bench_text(bench: Bench) -> str:
    """The bench as it was loaded. Its file may have changed since."""
    entries = {k: entry.model_dump(exclude_defaults=True) for k, entry in bench.instruments.items()}
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.representer.sort_base_mapping_type_on_output = False
    writer.width = 120
    writer.dump({"instruments": entries}, text)
    return text.getvalue()
