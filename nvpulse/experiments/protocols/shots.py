"""What the protocols share: small shots, references, and reading their arguments."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from nvpulse.compiler import Play, Rounding, Shot, readout_shot
from nvpulse.compiler.grid import nearest_ticks
from nvpulse.drivers import Bench
from nvpulse.errors import InputError
from nvpulse.experiments.acquisition.plan import MOST_POINTS, Pair
from nvpulse.experiments.storage.table import Quantity
from nvpulse.sequences import AXES, Gap, Sequence, TimedSequence, cycle_counts
from nvpulse.units import Value, format_time, parse_time

CYCLES = Quantity("cycles", "cycles")
TIME = Quantity("time", "time", "s")
POLARIZATIONS = tuple(Quantity(f"polarization_{a}", f"polarization along {a}") for a in AXES)
DELAY = Quantity("delay", "free time", "s")
CONTRAST = Quantity("contrast", "loss of fluorescence")
BRIGHT = Shot((), "bright reference")

_INVERSION = "90@+x 180@+y 90@+x 270@+y 270@-y"
"""Inverts to 0.3 % with detunings of σ = 0.18 Rabi frequencies and drive errors of 7 %, where
one π pulse leaves 8 %. Phase switches can play it."""


def pulses(bench: Bench, text: str, t90: Fraction, tau: Fraction | None = None) -> TimedSequence:
    return Sequence.from_pulses(text, name=text).timed(tau, t90, shape=bench.shape)


def wait(duration: Fraction) -> tuple[Play, ...]:
    if not duration:
        return ()
    return (Play(Sequence((Gap(),), name=f"a wait of {format_time(duration)}").timed(duration)),)


def references(bench: Bench, t90: Fraction) -> Pair:
    """Spins left alone, and spins inverted."""
    return BRIGHT, Shot((Play(pulses(bench, _INVERSION, t90)),), "dark reference")


def both_signs(timed: TimedSequence, cycles: int, start: str) -> Pair:
    return readout_shot(timed, cycles, start, 1), readout_shot(timed, cycles, start, -1)


def on_clock(bench: Bench, duration: Fraction) -> Fraction:
    return nearest_ticks(duration, bench.settings.tick) * bench.settings.tick


def clocked(
    bench: Bench, times: Iterable[Fraction], what: str, step: Fraction | None = None
) -> tuple[tuple[Fraction, ...], tuple[Rounding, ...]]:
    """The times in whole `step`s, by default ticks, and what that changed."""
    step = step or bench.settings.tick
    rounded = [Rounding(what, time, nearest_ticks(time, step) * step) for time in times]
    played = tuple(each.played for each in rounded)
    if len(set(played)) < len(played):
        raise InputError(
            f"On this clock a {what} moves in steps of {format_time(step)}, so some of these "
            "would be played alike. Take fewer points."
        )
    return played, tuple(each for each in rounded if each.requested != each.played)


def pulse_time(bench: Bench, t90: Value | None, stretch: Fraction = Fraction(1)) -> Fraction:
    """The t90 asked for, or else `stretch` calibrated ones, on the clock and no stronger."""
    if t90 is None:
        tick = bench.settings.tick
        return -(-stretch * bench.settings.calibration.t90 // tick) * tick
    if not (given := parse_time(t90, "t90")):
        raise InputError("An instrument cannot play ideal pulses. Give t90 a length, like 10ns.")
    return given


def scan(values: Any, place: str, read: Callable[[Any, str], Any] = parse_time) -> tuple[Any, ...]:
    """One value or several, each read exactly and none given twice."""
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    given = tuple(islice(values, MOST_POINTS + 1)) if is_several else (values,)
    if not 0 < len(given) <= MOST_POINTS:
        raise InputError(f"{place}: give from 1 to {MOST_POINTS:,} values.")
    found = tuple(read(value, place) for value in given)
    seen: dict[Any, int] = {}
    for number, value in enumerate(found, start=1):
        if seen.setdefault(value, number) != number:
            raise InputError(
                f"{place}: values {seen[value]} and {number} are equal. Give each once, and raise "
                "--averages to repeat them."
            )
    return found


def scan_cycles(cycles: int | Iterable[int]) -> tuple[int, ...]:
    return scan(cycle_counts(cycles), "cycles", lambda count, _: count)


def geometric(first: float, last: float, points: int, step: Fraction) -> tuple[Fraction, ...]:
    """Zero, then whole `step`s that grow by a constant factor as nearly as they can."""
    counts = np.unique(np.rint(np.geomspace(first, last, points) / float(step)))
    return (Fraction(0), *(int(count) * step for count in counts if count))


def doubling_cycles(timed: TimedSequence, periods: int = 256) -> tuple[int, ...]:
    """Whole periods, three to an octave: these suit any coherence time."""
    counts = geometric(1, periods, 3 * (periods.bit_length() - 1) + 1, Fraction(1))
    return tuple(int(count) * timed.period_cycles for count in counts)
