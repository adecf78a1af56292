"""A timeline as the Pulse Streamer's list of steps, and the limits on that list."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from nvpulse.drivers.generator import Usage, over_capacity
from nvpulse.errors import LimitError, Violation
from nvpulse.files import Schema
from nvpulse.timeline import Block, Item, Repeat, Timeline, repeated
from nvpulse.units import format_time

NS = Fraction(1, 10**9)
CHUNK = 8
"""In ns: one analog sample, and the unit to which the device lengthens every run."""
DIGITAL = tuple(f"d{number}" for number in range(8))
ANALOG = ("a0", "a1")
PEAK = 1.0
DAC_BITS = 14

STEP = np.dtype([("count", "<u4"), ("digi", "u1"), ("a0", "<i2"), ("a1", "<i2")])
"""The vendor's client sends an array of exactly this type as it is."""
Steps = NDArray[np.void]

_LONGEST_STEP = 2**32 - 1
_FULL_SCALE = 0x7FFF


class StreamerLimits(Schema):
    """The `limits` of a bench file's entry. Some hardware versions can make 2 ns pulses."""

    steps: int = Field(2_000_000, ge=1, le=2_000_000)
    min_pulse_ns: int = Field(3, ge=1, le=100)


class StepList:
    """One run of the device. It is counted and checked with its loops, and unrolled last."""

    def __init__(self, timeline: Timeline) -> None:
        scale = timeline.tick / NS
        in_ns = timeline.map_blocks(lambda block: _scaled(block, scale))
        self.timeline = replace(in_ns, tick=NS, items=tuple(_without_seams(in_ns.root.body)))

    def checked(self, instrument: str, limits: StreamerLimits, *, loops: bool = True) -> Usage:
        """The memory taken, or `LimitError`. If the run `loops`, its end meets its start."""
        count = sum(plays * int(_pieces(block).sum()) for block, plays in self.timeline.blocks())
        usage = Usage("steps", count, limits.steps)
        violations = [*over_capacity(instrument, [usage]), *self._padding(instrument)]
        few = _with_few_passes(self.timeline.items, limits.min_pulse_ns + 2)
        excerpt = replace(self.timeline, items=tuple(few)).window()
        for port, levels in zip(self.timeline.channels, excerpt.levels, strict=True):
            line, place = Block.of(excerpt.ticks, [levels]), f"{instrument}.{port}"
            if port in ANALOG:
                violations += _off_grid(place, line)
            else:
                violations += _too_short(place, line, limits.min_pulse_ns, loops)
        if violations:
            raise LimitError(violations)
        return usage

    def analog_levels(self) -> NDArray[np.float64]:
        rows = [row for row, port in enumerate(self.timeline.channels) if port in ANALOG]
        blocks = {block for block, _ in self.timeline.blocks()}
        return np.concatenate([np.unique(block.levels[rows]) for block in blocks])

    def unrolled(self) -> Steps:
        @cache
        def packed(block: Block) -> NDArray[np.uint8]:
            # NumPy copies plain bytes far faster than records.
            return _pack(block, self.timeline.channels).view(np.uint8)

        def unroll(item: Item) -> NDArray[np.uint8]:
            if isinstance(item, Block):
                return packed(item)
            return np.tile(np.concatenate([unroll(part) for part in item.body]), item.count)

        return unroll(self.timeline.root).view(STEP)

    def _padding(self, instrument: str) -> Iterator[Violation]:
        if missing := -self.timeline.length % CHUNK:
            padded = self.timeline.length + missing
            yield Violation(
                instrument,
                "granularity",
                f"a run of {self.timeline.length:,} ns would be padded by {missing} ns each time",
                f"Make it a multiple of {CHUNK} ns, like {padded:,} ns",
            )


def _scaled(block: Block, scale: Fraction) -> Block:
    if (block.ticks % scale.denominator).any():
        problem = "an edge lies between two nanoseconds"
        raise LimitError([Violation("program", "grid", problem, "Put it on the 1 ns grid")])
    return Block(block.ticks // scale.denominator * scale.numerator, block.levels)


def _without_seams(items: Iterable[Item]) -> Iterator[Item]:
    """A cycle that ends at the level it starts with spends one step on both, not two."""
    for item in items:
        if isinstance(item, Block):
            yield item
        elif len(item.body) > 1 or not isinstance(cycle := item.body[0], Block):
            yield Repeat(tuple(_without_seams(item.body)), item.count)
        elif np.array_equal(cycle.levels[:, 0], cycle.levels[:, -1]):
            first = int(cycle.ticks[0])
            head, rest = cycle.window(0, first), cycle.window(first, cycle.length)
            yield from (head, *repeated([Block.join([rest, head])], item.count - 1), rest)
        else:
            yield item


def _with_few_passes(items: Iterable[Item], least: int) -> Iterator[Item]:
    """Long loops cut short, keeping every seam and every position within a chunk."""
    for item in items:
        if isinstance(item, Block):
            yield item
            continue
        realigns = CHUNK // math.gcd(item.period, CHUNK)
        kept = -(-least // item.period) + 1 + realigns
        count = min(item.count, kept + (item.count - kept) % realigns)
        yield Repeat(tuple(_with_few_passes(item.body, least)), count)


def _off_grid(place: str, line: Block) -> Iterator[Violation]:
    if (offsets := line.edges[1:-1] % CHUNK).any():
        yield Violation(
            place,
            "grid",
            f"an analog edge lies {offsets[offsets > 0][0]} ns past the {CHUNK} ns grid",
            f"Use multiples of {CHUNK} ns; on a bench, set sample_rate to 125 MS/s",
        )


def _too_short(place: str, line: Block, shortest: int, loops: bool) -> Iterator[Violation]:
    ticks, high = line.ticks.copy(), line.levels[0] != 0
    if not loops:
        ticks[[end for end in (0, -1) if not high[end]]] = shortest  # it is low before and after
    elif len(ticks) > 1 and high[0] == high[-1]:
        ticks[[0, -1]] = ticks[0] + ticks[-1]
    if ticks[worst := ticks.argmin()] < shortest:
        yield Violation(
            place,
            "minimum length",
            f"it is {'high' if high[worst] else 'low'} for only {ticks[worst]} ns",
            f"Make pulses and the gaps between them at least {format_time(shortest * NS)} long",
        )


def _pieces(block: Block) -> NDArray[np.int64]:
    return -(-block.ticks // _LONGEST_STEP)


def _pack(block: Block, ports: tuple[str, ...]) -> Steps:
    steps = np.zeros(len(block.ticks), dtype=STEP)
    for port, levels in zip(ports, block.levels, strict=True):
        if port in ANALOG:
            steps[port] = np.rint(levels / PEAK * _FULL_SCALE)
        else:
            steps["digi"] |= (levels != 0).astype(np.uint8) << DIGITAL.index(port)
    # Equal shares, so that a wait just past the 32-bit limit leaves no tiny step.
    pieces = _pieces(block)
    steps["count"], remainder = np.divmod(block.ticks, pieces)
    steps = np.repeat(steps, pieces)
    number = np.arange(len(steps)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    steps["count"] += number < np.repeat(remainder, pieces)
    return steps
