"""The arguments and flags that commands share."""

from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Annotated

import typer

from nvpulse.errors import InputError, quote
from nvpulse.files import builtin_files
from nvpulse.sequences import SQUARE, Shape, TimedSequence, cycle_counts, load
from nvpulse.units import exact, parse_time

MOST_POINTS = 100_000

SequenceArgument = Annotated[
    str,
    typer.Argument(
        metavar="SEQ",
        help="A library name (see `nvpulse list`) or a file.",
        autocompletion=lambda: list(builtin_files("sequence")),
    ),
]
Tau = Annotated[
    str | None,
    typer.Option("--tau", metavar="TIME", help="Gap between pulse edges. [default: 25ns]"),
]
T90 = Annotated[
    str | None,
    typer.Option("--t90", metavar="TIME", help="Length of a π/2 pulse. [default: 10ns]"),
]
Lambda = Annotated[
    str | None,
    typer.Option("--lambda", metavar="λ", help="XXZ anisotropy: 0 Heisenberg, 0.5 XY, -1 Ising."),
]
Unit = Annotated[
    str | None, typer.Option("--unit", help="Unit of a frame matrix's bare durations, like ns.")
]
_BENCH = typer.Option(
    "--bench",
    metavar="BENCH",
    help="A built-in bench or a bench file.",
    autocompletion=lambda: list(builtin_files("bench")),
)
BenchOption = Annotated[str, _BENCH]
OptionalBench = Annotated[str | None, _BENCH]
_SAMPLE = typer.Option(
    "--sample",
    metavar="SAMPLE",
    help="A built-in sample or a sample file.",
    autocompletion=lambda: list(builtin_files("sample")),
)
SampleOption = Annotated[str, _SAMPLE]
OptionalSample = Annotated[str | None, _SAMPLE]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of every random draw.")]
Spins = Annotated[int | None, typer.Option("--spins", help="Spins in each draw of an ensemble.")]
Draws = Annotated[int | None, typer.Option("--draws", help="Draws that an ensemble averages.")]
Engine = Annotated[str, typer.Option("--engine", help="Spin engine; auto picks the fastest.")]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to compute on."),
]
Cycles = Annotated[
    str | None,
    typer.Option("--cycles", metavar="LIST", help="Cycle counts: 1,4,16 or START:STOP:POINTS."),
]
Prepare = Annotated[
    str, typer.Option("--prepare", metavar="AXES", help="Directions to start along: +x,-z.")
]
Addresses = Annotated[
    list[str] | None,
    typer.Option("--address", metavar="[NAME=]ADDRESS", help="Overrides one in the bench file."),
]
Force = Annotated[bool, typer.Option("--force", help="Go on although a check or dry run fails.")]
Require = Annotated[
    str, typer.Option("--require", metavar="RULES", help="Rules to demand besides the claims: a,b.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Demand the best_start reading too.")]
Output = Annotated[Path | None, typer.Option("-o", "--output", help="File to write.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def timed_sequence(
    sequence: str,
    tau: str | None,
    t90: str | None,
    unit: str | None = None,
    shape: Shape = SQUARE,
) -> TimedSequence:
    """The sequence that the shared flags describe."""
    gap = None if tau is None else parse_time(tau, "--tau")
    quarter = None if t90 is None else parse_time(t90, "--t90")
    return load(sequence, unit=unit).timed(gap, quarter, shape=shape)


def parse_values(
    text: str, flag: str, read: Callable[[str, str], Fraction] = exact
) -> tuple[Fraction, ...]:
    """A comma-separated list, or START:STOP:POINTS with both ends included."""
    if ":" not in text:
        return tuple(read(word, flag) for word in text.split(","))
    words = text.split(":")
    if len(words) != 3:
        raise InputError(f"{flag}: {quote(text)} is neither a list nor START:STOP:POINTS.")
    start, stop, points = read(words[0], flag), read(words[1], flag), exact(words[2], flag)
    if points.denominator != 1 or not 1 <= points <= MOST_POINTS:
        raise InputError(f"{flag}: POINTS must be a whole number from 1 to {MOST_POINTS:,}.")
    if points == 1 and start != stop:
        raise InputError(f"{flag}: one point cannot reach from START to STOP. Give 2 or more.")
    step = (stop - start) / max(int(points) - 1, 1)
    return tuple(start + k * step for k in range(int(points)))


def parse_cycles(text: str) -> tuple[int, ...]:
    values = parse_values(text, "--cycles")
    for value in values:
        if value.denominator != 1:
            raise InputError(
                f"--cycles: {quote(text)} includes {float(value):g}, which is not a whole number. "
                "Give a list like 0,2,4, or a range that divides evenly, like 0:40:21."
            )
    return cycle_counts(map(int, values))
