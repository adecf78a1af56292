"""Sequences from files that give every gap and pulse an absolute time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction

from nvpulse.errors import InputError, quote, suggest
from nvpulse.files.numerals import decimal_mark, is_numeric, plain_number
from nvpulse.files.tables import Table
from nvpulse.sequences.notation import refuse_too_fine, refuse_too_many
from nvpulse.sequences.sequence import Sequence
from nvpulse.sequences.steps import Gap, Pulse
from nvpulse.units import exact, format_time, parse_time

_NUMBER_STARTS = frozenset("0123456789+-−.")

Record = tuple[str, dict[str, Fraction]]
"""A place in the file, and the numbers there by key."""


@dataclass(frozen=True)
class TimedSegment:
    """A stretch of constant drive, in seconds. A gap has no `pulse`."""

    place: str
    duration: Fraction
    pulse: Pulse | None = None


def from_segments(segments: list[TimedSegment], notes: Iterable[str] = ()) -> Sequence:
    """The sequence whose own τ (the shortest gap) and t90 give back every duration."""
    refuse_too_many(len(segments), "segments")
    for segment in segments:
        parse_time(segment.duration, segment.place)
    refuse_too_fine(segment.duration for segment in segments)
    tau = min((s.duration for s in segments if s.pulse is None), default=None)
    steps = []
    for segment in segments:
        try:
            steps.append(segment.pulse or Gap(segment.duration / (tau or 1)))
        except InputError as error:
            raise InputError(f"{segment.place}: {error}") from error
    return Sequence(tuple(steps), tau=tau, t90=_one_t90(segments), notes=tuple(notes))


def find_header(table: Table, keys: Iterable[str]) -> int | None:
    """The first row, near the top, that holds one of `keys`."""
    wanted = set(keys)
    rows = enumerate(table.rows[:100])
    return next((k for k, row in rows if wanted & set(map(_key, row[:100]))), None)


def records(table: Table, header: int, keys: Mapping[str, str]) -> tuple[list[Record], list[str]]:
    """The rows below the header, and a note on any text left out.

    `keys` maps every spelling of a column's name to its key.
    """
    body = {k: row for k, row in enumerate(table.rows) if k > header and any(row)}
    refuse_too_many(len(body), "rows")
    columns = _columns(table, header, body, keys)
    mark = decimal_mark({cell for row in body.values() for cell in row}, table.separator)
    numbers: dict[str, Fraction] = {}
    for index, row in body.items():
        for key, column in columns.items():
            cell = row[column] if column < len(row) else ""
            if cell not in numbers:
                place = f"row {index + 1}, {key}"
                numbers[cell] = exact(plain_number(cell, place, mark), place)
    rows = [
        (f"row {index + 1}", {key: numbers[row[column]] for key, column in columns.items()})
        for index, row in body.items()
    ]
    unused = [cell for row in table.rows[:header] for cell in row if cell]
    unused += [name for name in table.rows[header] if name and _key(name) not in keys]
    return rows, [f"Read as text, and not used: {quote(' '.join(unused))}."] if unused else []


def _key(name: str) -> str:
    return name.lower().replace(" ", "_")


def _columns(
    table: Table, header: int, body: dict[int, list[str]], keys: Mapping[str, str]
) -> dict[str, int]:
    names = list(map(_key, table.rows[header]))
    filled = {
        column
        for row in body.values()
        for column, cell in enumerate(row)
        if cell[:1] in _NUMBER_STARTS
    }
    columns: dict[str, int] = {}
    for column in sorted(filled | {c for c, name in enumerate(names) if name in keys}):
        name = names[column] if column < len(names) else ""
        place = table.place("column", column)
        if name not in keys:
            raise InputError(f"{place}: unknown column {quote(name)}. {suggest(name, keys)}")
        if columns.setdefault(keys[name], column) != column:
            raise InputError(f"{place}: {name} is given twice. Keep one.")
    if sum(map(is_numeric, table.rows[header - 1] if header else [])) >= len(columns):
        raise InputError(f"row {header} holds numbers above the column names. Move it below them.")
    return columns


def _one_t90(segments: list[TimedSegment]) -> Fraction | None:
    rates = [(s.place, s.duration * 90 / s.pulse.angle) for s in segments if s.pulse]
    for place, t90 in rates:
        if t90 != rates[0][1]:
            raise InputError(
                f"{place}: this pulse turns 90° in {format_time(t90, 12)}, but the one in "
                f"{rates[0][0]} in {format_time(rates[0][1], 12)}. A sequence has square pulses "
                "of one Rabi rate: give every pulse the same."
            )
    return parse_time(rates[0][1], f"{rates[0][0]}, time for 90°") if rates else None
