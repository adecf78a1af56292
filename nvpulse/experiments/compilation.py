"""A cycle's pulse table and, on a bench, the instrument's program for a whole shot."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nvpulse.compiler import GridTiming, Rounding, polarization_shots
from nvpulse.display import Displayable
from nvpulse.drivers import Bench, Build, load_bench
from nvpulse.errors import InputError, LimitError
from nvpulse.sequences import SequenceLike, TimedSequence, as_timed, cycle_counts
from nvpulse.theory import RuleReport, check
from nvpulse.units import nanoseconds


@dataclass(frozen=True, repr=False)
class Compiled(Displayable):
    """`rules` are taken on the timing as played. `builds` are empty without a bench."""

    _view = "instruments.compiled"

    timing: GridTiming
    rules: RuleReport
    bench: Bench | None = None
    builds: tuple[Build, ...] = ()

    @property
    def timed(self) -> TimedSequence:
        return self.timing.timed

    @property
    def roundings(self) -> tuple[Rounding, ...]:
        """Everything that the grid changed, in the cycle and in the rest of the shot."""
        in_shots = (each for build in self.builds for each in build.program.roundings)
        return tuple(dict.fromkeys((*self.timing.roundings, *in_shots)))

    @property
    def notes(self) -> tuple[str, ...]:
        from_builds = (note for build in self.builds for note in build.notes)
        return tuple(dict.fromkeys((*self.rules.notes, *from_builds)))

    def save(self, path: str | Path) -> tuple[Path, ...]:
        """Write the instrument's own file."""
        if not self.builds:
            raise InputError("An instrument's file needs a bench. Add one, like --bench awg70002a.")
        return self.builds[0].save(path)

    def summary(self) -> dict[str, Any]:
        """The JSON that every command with a bench shares."""
        return {
            "sequence": self.timed.name,
            "bench": self.bench and self.bench.name,
            "cycle_ns": nanoseconds(self.timed.cycle_time),
            **self.timing.to_dict(),
            "rounding": [each.to_dict() for each in self.roundings],
            "rules_passed": self.rules.passed,
            "rules": self.rules.to_dict()["rules"],
            "uploads": [build.to_dict() for build in self.builds],
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return f"<Compiled {self.timed.name!r} on {self.bench.name if self.bench else 'no bench'}>"

    def to_dict(self) -> dict[str, Any]:
        pulses = [
            {
                "start_ns": nanoseconds(pulse.start),
                "duration_ns": nanoseconds(pulse.duration),
                "angle_deg": float(pulse.angle),
                "phase_deg": float(pulse.phase),
            }
            for pulse in self.timed.pulse_table()
        ]
        return {"pulses": pulses, **self.summary()}


def compile_sequence(
    sequence: SequenceLike,
    bench: str | Path | Bench | None = None,
    cycles: int | Iterable[int] = 1,
    *,
    starts: Iterable[str] = ("+x",),
    require: str | Iterable[str] = (),
    strict: bool = False,
    in_batches: bool = False,
) -> Compiled:
    """Round to the bench's grid, run the rules again, and build the instrument's program.

    It has a shot for each cycle count, each of `starts` and each readout sign, in that nesting.
    With `in_batches` it may be several programs, where memory is short.
    """
    if bench is None:
        timed = as_timed(sequence)
        return Compiled(GridTiming(timed, timed), check(timed, require=require, strict=strict))
    bench = load_bench(bench)
    timed = as_timed(sequence, shape=bench.shape)
    timing = bench.on_grid(timed)
    rules = check(timing.timed, require=require, strict=strict)
    counts, starts = cycle_counts(cycles), starts if isinstance(starts, str) else tuple(starts)

    def build(counts: Iterable[int]) -> tuple[Build, ...]:
        shots = polarization_shots(timed, counts, starts)
        return bench.build_in_batches(shots, together=2) if in_batches else (bench.build(shots),)

    try:
        return Compiled(timing, rules, bench, build(counts))
    except LimitError as error:
        raise _with_most_cycles(error, build, max(counts)) from None


def _with_most_cycles(
    error: LimitError, build: Callable[[Iterable[int]], object], count: int
) -> LimitError:
    """Where `count` cycles overflow the memory by themselves, name the nearest count that fits."""

    def overflows(cycles: int) -> bool:
        try:
            build([cycles])
        except LimitError as refusal:
            return any(violation.kind == "memory" for violation in refusal.violations)
        return False

    if all(v.kind != "memory" for v in error.violations) or not overflows(count) or overflows(1):
        return error
    most = bisect_left(range(count), True, lo=2, key=overflows) - 1
    remedy = f"Ask for at most {most:,} {'cycle' if most == 1 else 'cycles'}"
    return LimitError(
        replace(each, remedy=remedy) if each.kind == "memory" else each for each in error.violations
    )
