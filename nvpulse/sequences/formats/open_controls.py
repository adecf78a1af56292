"""Open Controls' "Q-CTRL expanded" files: one record for each constant segment."""

import csv
import io
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from nvpulse.errors import InputError, quote, suggest
from nvpulse.files import fold_keys
from nvpulse.files.decoding import label_text
from nvpulse.files.numerals import cell_text, plain_number, snap
from nvpulse.files.tables import Table
from nvpulse.sequences.formats.segments import (
    Record,
    TimedSegment,
    find_header,
    from_segments,
    records,
)
from nvpulse.sequences.notation import refuse_too_many
from nvpulse.sequences.sequence import Sequence, TimedSequence
from nvpulse.sequences.steps import Pulse
from nvpulse.units import exact, format_time, parse_time

_MAXIMUM = "maximum_rabi_rate"
_CYLINDRICAL = ("azimuthal_angles", "detuning", "duration", _MAXIMUM, "rabi_rates")
_CARTESIAN = ("amplitude_x", "amplitude_y", "detuning", "duration", _MAXIMUM)
_KEYS = {key: key for key in _CYLINDRICAL + _CARTESIAN} | {
    "rabi_rate": "rabi_rates",
    "azimuthal_angle": "azimuthal_angles",
}
TELLING_KEYS = frozenset(_KEYS) - {"duration"}
# Ten digits are what a spreadsheet keeps when it saves such a file again.
_NOISE = 2e-9
_SNAPPED = "Times and angles were snapped to simple values, by at most 2 parts in 10⁹."


def from_table(table: Table) -> Sequence | None:
    """The sequence, if the table has Open Controls' column names."""
    header = find_header(table, TELLING_KEYS)
    if header is None:
        return None
    return _sequence(*records(table, header, _KEYS))


def from_mapping(content: Mapping[str, Any], name: str) -> Sequence:
    columns = fold_keys(content, [*_KEYS, "name"])
    title = columns.pop("name", None)
    for key, values in columns.items():
        if key not in _KEYS:
            raise InputError(f"unknown key {quote(key)}. {suggest(key, [*_KEYS, 'name'])}")
        if key != _KEYS[key] and _KEYS[key] in columns:
            raise InputError(f"{key} and {_KEYS[key]} are both given. Keep one.")
        if key != _MAXIMUM and not isinstance(values, list):
            raise InputError(f"{key} must be a list, with one number for each segment.")
    count = len(columns.get("duration", [None]))
    refuse_too_many(count, "segments")
    if _MAXIMUM in columns and not isinstance(columns[_MAXIMUM], list):
        columns[_MAXIMUM] = [columns[_MAXIMUM]] * count
    _refuse_missing({_KEYS[key] for key in columns})
    for key, values in columns.items():
        if len(values) != count:
            raise InputError(f"{key} has {len(values)} values, but duration has {count}.")
    rows = [
        (
            f"segment {k + 1}",
            {_KEYS[key]: _number(v[k], f"segment {k + 1}, {key}") for key, v in columns.items()},
        )
        for k in range(count)
    ]
    return replace(_sequence(rows, []), name=label_text(str(title or "").strip() or name))


def to_json(timed: TimedSequence, *, cartesian: bool = False) -> str:
    columns: dict[str, Any] = _columns(timed, cartesian)
    columns |= {_MAXIMUM: columns[_MAXIMUM][0], "name": timed.name}
    return json.dumps(columns, indent=4, sort_keys=True) + "\n"


def to_csv(timed: TimedSequence, *, cartesian: bool = False) -> str:
    columns = _columns(timed, cartesian)
    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()


def _number(value: object, place: str) -> Fraction:
    return exact(plain_number(cell_text(value), place), place)


def _refuse_missing(keys: set[str]) -> None:
    wanted = _CARTESIAN if keys & {"amplitude_x", "amplitude_y"} else _CYLINDRICAL
    if keys - set(wanted):
        raise InputError("it mixes cartesian and cylindrical columns. Keep one kind.")
    if missing := [key for key in wanted if key not in keys]:
        raise InputError(f"{missing[0]} is missing. Open Controls files hold {', '.join(wanted)}.")


def _sequence(rows: list[Record], notes: list[str]) -> Sequence:
    if not rows:
        raise InputError("it holds no segments. Export the control again.")
    _refuse_missing(set(rows[0][1]))
    segments, t90 = [], None
    for place, row in rows:
        if row["detuning"]:
            raise InputError(
                f"{place}: the detuning is {float(row['detuning']):g} rad/s. A sequence holds only "
                "resonant pulses: remove the detuning, or fold the z rotation into later phases."
            )
        duration = _snapped_time(parse_time(row["duration"], f"{place}, duration"))
        rate, phase = _drive(row, place)
        if duration and rate:
            own = _snapped_time(exact(math.pi / 2 / rate))
            t90 = t90 if t90 and abs(own - t90) <= 2 * _NOISE * t90 else own
            pulse = _pulse(90 * duration / t90, phase, place)
            segments.append(TimedSegment(place, t90 * pulse.angle / 90, pulse))
        elif duration:
            segments.append(TimedSegment(place, duration))
    if len(segments) < len(rows):
        notes.append(f"{len(rows) - len(segments):,} segments take no time and do nothing.")
    written = [float(row["duration"]) for _, row in rows if row["duration"]]
    if written != [float(segment.duration) for segment in segments]:
        notes.append(_SNAPPED)
    sequence = from_segments(segments, notes)
    times = {"τ (the shortest gap)": sequence.tau, "t90": sequence.t90}
    own_times = ", ".join(f"{key} = {format_time(time)}" for key, time in times.items() if time)
    return replace(sequence, notes=(*notes, f"The file's own timing is kept: {own_times}."))


def _drive(row: dict[str, Fraction], place: str) -> tuple[float, float]:
    """The Rabi rate in rad/s, and the phase in degrees."""
    if "rabi_rates" in row:
        share, phase = float(row["rabi_rates"]), float(row["azimuthal_angles"])
    else:
        x, y = float(row["amplitude_x"]), float(row["amplitude_y"])
        share, phase = math.hypot(x, y), math.atan2(y, x)
    if not 0 <= share <= 1 + 1e-6 or not 0 <= row[_MAXIMUM] < 1e15 or (share and not row[_MAXIMUM]):
        raise InputError(
            f"{place}: the Rabi rate is {share:g} times {float(row[_MAXIMUM]):g} rad/s. Give a "
            f"fraction from 0 to 1 of a {_MAXIMUM} above 0 and below 1e15 rad/s."
        )
    return (share * float(row[_MAXIMUM]) if share > 1e-12 else 0.0), math.degrees(phase)


def _snapped_time(seconds: Fraction) -> Fraction:
    return snap(seconds * 10**9, _NOISE) / 10**9


def _pulse(angle: Fraction, phase: float, place: str) -> Pulse:
    try:
        # A phase is noisy on the scale of a whole turn, however small it is.
        turned = snap(exact(phase % 360 + 360), _NOISE)
        return Pulse(snap(exact(float(angle)), 2 * _NOISE), turned)
    except (InputError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from error


def _columns(timed: TimedSequence, cartesian: bool) -> dict[str, list[float]]:
    if not timed.shape.is_square:
        raise InputError("Open Controls export holds square pulses only. Export samples instead.")
    rows = []
    for step, duration in timed.timed_steps():
        if isinstance(step, Pulse) and duration == 0:
            raise InputError("Open Controls has no ideal pulses. Give t90 a length, like 10ns.")
        if isinstance(step, Pulse):
            rows.append((duration, step.angle / duration, math.radians(step.phase)))
        elif duration:
            rows.append((duration, Fraction(0), 0.0))
    fastest = max(rate for _, rate, _ in rows)
    shares = [float(rate / (fastest or 1)) for _, rate, _ in rows]
    phases = [phase for _, _, phase in rows]
    columns = {
        "amplitude_x": [s * math.cos(p) for s, p in zip(shares, phases, strict=True)],
        "amplitude_y": [s * math.sin(p) for s, p in zip(shares, phases, strict=True)],
        "azimuthal_angles": phases,
        "detuning": [0.0] * len(rows),
        "duration": [float(duration) for duration, _, _ in rows],
        _MAXIMUM: [math.radians(fastest)] * len(rows),
        "rabi_rates": shares,
    }
    return {key: columns[key] for key in (_CARTESIAN if cartesian else _CYLINDRICAL)}
