"""The shot as data: where its sections lie, and which digital lines are active in each."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from nvpulse.compiler.schema.shot import ShotTimes
from nvpulse.compiler.schema.wiring import Wiring
from nvpulse.errors import LimitError, Violation
from nvpulse.units import format_time

Span = tuple[int, int]
"""A first tick, and the tick after the last."""
Sections = Mapping[str, tuple[Span, ...]]
Runs = tuple[tuple[int, tuple[int, ...]], ...]
"""Stretches without an edge: the ticks of each, and every line's level in it."""


@dataclass(frozen=True)
class LineRule:
    """A line is active `during` sections, from `before` each until `after` it, or for `length`."""

    during: tuple[str, ...]
    before: int = 0
    after: int = 0
    length: int = 0

    def spans(self, sections: Sections) -> Iterator[Span]:
        for name in self.during:
            for start, stop in sections.get(name, ()):
                first = start - self.before
                yield first, first + self.length if self.length else stop + self.after


def line_rules(wiring: Wiring, to_ticks: Callable[[str, Fraction], int]) -> dict[str, LineRule]:
    """The rule of each of `wiring.shot_roles`. The sync line's section is only in a first shot."""

    def rule(role: str) -> LineRule:
        wire = wiring.wires[role]
        during = ("signal", "reference") if role == "gate" else getattr(wire, "during", (role,))
        times = {key: getattr(wire, key, None) for key in ("before", "after", "length")}
        return LineRule(during, **{k: to_ticks(f"{role}.{k}", t) for k, t in times.items() if t})

    return {role: rule(role) for role in wiring.shot_roles}


@dataclass(frozen=True)
class ShotTicks:
    """A `ShotTimes` on the clock. `windows` count from the arrival of the readout's light."""

    polarize: int
    settle: int
    wait: int
    readout: int
    rest: int
    windows: tuple[Span, ...]

    @classmethod
    def of(cls, times: ShotTimes, to_ticks: Callable[[str, Fraction], int]) -> "ShotTicks":
        keys = ("polarize", "settle", "wait", "readout", "gate", "rest")
        ticks = {key: to_ticks(f"shot.{key}", getattr(times, key)) for key in keys}
        gate, starts = ticks.pop("gate"), [to_ticks("shot.signal_start", times.signal_start)]
        if isinstance(times.reference_start, Fraction):
            starts.append(to_ticks("shot.reference_start", times.reference_start))
        elif times.has_reference:
            starts.append(ticks["readout"] - gate)
        return cls(**ticks, windows=tuple((start, start + gate) for start in starts))

    @property
    def lit(self) -> int:
        """From the arrival of the readout's light until it is off and every window has closed."""
        return max(self.readout, self.windows[-1][1])

    def sections(self, start: int, microwaves: int, wait: int) -> dict[str, tuple[Span, ...]]:
        """Of a shot that begins at tick `start`, with `microwaves` and `wait` ticks for those."""
        found, now = {}, start
        for name, length in (
            ("polarize", self.polarize),
            ("settle", self.settle),
            ("microwaves", microwaves),
            ("wait", wait),
            ("readout", self.readout),
        ):
            # A shot without microwaves still gives a trigger that marks their start.
            found[name] = ((now, now + length),) if length or name != "polarize" else ()
            now += length
        light = now - self.readout
        for name, (opens, closes) in zip(("signal", "reference"), self.windows, strict=False):
            found[name] = ((light + opens, light + closes),)
        return found | {"laser": found["polarize"] + found["readout"]}

    def require_separate_windows(self, times: ShotTimes, least_gap: int, tick: Fraction) -> None:
        """Rounding may have moved the windows into each other."""
        if len(self.windows) < 2:
            return
        if (missing := self.windows[0][1] + least_gap - self.windows[1][0]) > 0:
            at_end = times.reference_start == "end"
            key, now = (
                ("readout", self.readout) if at_end else ("reference_start", self.windows[1][0])
            )
            remedy = f"Make it at least {format_time((now + missing) * tick, 10)}"
            problem = f"on the grid, its two gates {'merge' if least_gap else 'overlap'}"
            raise LimitError([Violation(f"shot.{key}", "minimum length", problem, remedy)])


def as_runs(lines: Iterable[Iterable[Span]], start: int, stop: int) -> Runs:
    """From `start` to `stop`, for lines that are each high during their spans."""
    rows = [[(a, b) for a, b in spans if a < stop and b > start] for spans in lines]
    inner = {edge for spans in rows for span in spans for edge in span if start < edge < stop}
    edges = sorted({start, stop, *inner})
    return tuple(
        (end - now, tuple(int(any(a <= now < b for a, b in spans)) for spans in rows))
        for now, end in pairwise(edges)
    )
