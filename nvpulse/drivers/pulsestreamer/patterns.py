"""Hand-written patterns, one list of (duration, level) for each port."""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from nvpulse.drivers.pulsestreamer.steps import ANALOG, DIGITAL, NS, PEAK
from nvpulse.errors import InputError, quote, suggest
from nvpulse.timeline import Block, Timeline
from nvpulse.units import Value, format_time, parse_quantity, parse_time

Patterns = Mapping[str, Iterable[tuple[Value, Value]]]


def to_timeline(patterns: Patterns) -> Timeline:
    """All ports on one grid of 1 ns. Nothing is rounded, and no port is extended."""
    lines = {port: _line(port, pattern) for port, pattern in patterns.items()}
    lengths = {line.length for line in lines.values()}
    if not any(lengths):
        raise InputError("There is nothing to play. Give a pattern like {'d0': [('8 ns', 1)]}.")
    if len(lengths) > 1:
        each = ", ".join(f"{port} lasts {line.length:,} ns" for port, line in lines.items())
        raise InputError(f"Patterns must be equally long, but {each}. Add the missing levels.")
    edges = np.unique(np.concatenate([line.edges for line in lines.values()]))
    levels = [line.levels_at(edges[:-1])[0] for line in lines.values()]
    return Timeline(NS, tuple(lines), (Block.of(np.diff(edges), levels),))


def _line(port: str, pattern: Iterable[tuple[Value, Value]]) -> Block:
    if port not in (*DIGITAL, *ANALOG):
        raise InputError(f"There is no port {quote(port)}. {suggest(str(port), DIGITAL + ANALOG)}")
    ticks, levels = [], []
    for number, entry in enumerate(pattern, start=1):
        try:
            duration, level = entry
            ticks.append(_nanoseconds(duration))
            levels.append(_volts(level) if port in ANALOG else _bit(level))
        except InputError as error:
            raise InputError(f"{port}, item {number}, {error}") from error
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{port}, item {number}: write (duration, level), not {quote(entry)}."
            ) from error
    return Block.of(ticks, [levels])


@lru_cache(maxsize=4096, typed=True)
def _nanoseconds(duration: Value) -> int:
    time = parse_time(duration, "duration")
    if time % NS:
        raise InputError(
            f"duration: {format_time(time, 15)} is not a whole number of nanoseconds. "
            f"The nearest is {max(round(time / NS), 1)} ns."
        )
    return int(time / NS)


@lru_cache(maxsize=4096, typed=True)
def _volts(level: Value) -> float:
    volts = float(parse_quantity(level, "V", "level"))
    if abs(volts) > PEAK:
        raise InputError(f"level: {volts:g} V is out of range. Stay within ±{PEAK:g} V.")
    return volts


def _bit(level: Value) -> float:
    if level not in (0, 1):
        raise InputError(f"level: {quote(level)} is not a digital level. Write 0 or 1.")
    return float(level)
