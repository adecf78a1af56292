"""A plain table of one cycle's pulses."""

from fractions import Fraction

from nvpulse.errors import InputError
from nvpulse.files.numerals import snap
from nvpulse.files.tables import Table
from nvpulse.sequences.formats.segments import (
    TimedSegment,
    find_header,
    from_segments,
    records,
)
from nvpulse.sequences.sequence import Sequence, TimedSequence
from nvpulse.sequences.steps import Pulse

COLUMNS = ("start_ns", "duration_ns", "angle_deg", "phase_deg", "cycle_ns")
_NANO = Fraction(1, 10**9)
_NOISE = 1e-13


def to_csv(timed: TimedSequence) -> str:
    """One row a pulse. Every row repeats the cycle's length, which fixes the last gap."""
    if not timed.shape.is_square:
        raise InputError("A pulse table holds square pulses only. Export samples instead.")
    pulses = timed.pulse_table()
    if not pulses:
        raise InputError(f"{timed.name} has no pulses, so it has no pulse table. Save it as TOML.")
    rows = [
        (p.start / _NANO, p.duration / _NANO, p.angle, p.phase, timed.cycle_time / _NANO)
        for p in pulses
    ]
    lines = [COLUMNS, *([repr(float(n)).removesuffix(".0") for n in row] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def from_table(table: Table) -> Sequence | None:
    """The sequence, if the table has a pulse table's column names."""
    header = find_header(table, ("start_ns", "angle_deg", "phase_deg"))
    if header is None:
        return None
    rows, notes = records(table, header, {key: key for key in COLUMNS})
    if not rows or set(rows[0][1]) != set(COLUMNS):
        raise InputError(f"a pulse table has the columns {', '.join(COLUMNS)}, and a row a pulse.")
    cycle = snap(rows[0][1]["cycle_ns"], _NOISE)
    segments, now, t90 = [], Fraction(0), None
    for place, row in rows:
        start, duration, angle, phase, own_cycle = (snap(row[key], _NOISE) for key in COLUMNS)
        if own_cycle != cycle:
            raise InputError(f"{place}: cycle_ns differs from the first row's. Give all the same.")
        try:
            pulse = Pulse(angle, phase)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if t90 is None or abs(duration * 90 / angle - t90) > 10 * _NOISE * t90:
            t90 = duration * 90 / angle
        segments += _gap(place, now, start, "starts before the cycle, or inside the pulse before")
        segments.append(TimedSegment(place, t90 * angle / 90 * _NANO, pulse))
        now = start + duration
    segments += _gap(rows[-1][0], now, cycle, "ends after cycle_ns")
    return from_segments(segments, notes)


def _gap(place: str, start: Fraction, end: Fraction, fault: str) -> list[TimedSegment]:
    noise = abs(end) * Fraction(_NOISE)
    if end < start - noise:
        raise InputError(f"{place}: the pulse {fault}. List the pulses in order, without overlap.")
    if end <= start + noise:
        return []
    return [TimedSegment(place, snap(end - start, float(noise / (end - start))) * _NANO)]
