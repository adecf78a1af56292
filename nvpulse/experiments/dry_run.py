"""The real bytes, through the real driver, to an emulator, and on to simulated spins."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nvpulse.display import Plottable
from nvpulse.drivers import Bench, Build, load_bench
from nvpulse.experiments.compilation import Compiled, compile_sequence
from nvpulse.experiments.emulated.playback import LineEffect, Mismatch, find_mismatches, line_effect
from nvpulse.experiments.emulated.rig import EmulatedRig
from nvpulse.sequences import AXES, SequenceLike, as_timed, cycle_counts
from nvpulse.simulators.line import Arrival
from nvpulse.simulators.spins import (
    Dynamics,
    Sample,
    SampleLike,
    default_cycles,
    evolve,
    load_sample,
)
from nvpulse.types import Progress


@dataclass(frozen=True)
class Rehearsal:
    """What one upload played. `effect` is None unless the bench's `line` is imperfect."""

    mismatches: tuple[Mismatch, ...]
    arrival: Arrival = field(repr=False)
    effect: LineEffect | None


@dataclass(frozen=True, repr=False)
class DryRun(Plottable):
    """`dynamics` is None only if the played shots are too broken to be read."""

    _view = "instruments.dry_run"

    compiled: Compiled
    rehearsals: tuple[Rehearsal, ...]
    dynamics: Dynamics | None
    sample: Sample
    seed: int

    @property
    def mismatches(self) -> tuple[Mismatch, ...]:
        return tuple(each for rehearsal in self.rehearsals for each in rehearsal.mismatches)

    @property
    def passed(self) -> bool:
        """The rules hold on the rounded timing, and every tick was played as intended."""
        return self.compiled.rules.passed and not self.mismatches

    def __repr__(self) -> str:
        return f"<DryRun {self.compiled.timed.name!r}: {'passed' if self.passed else 'failed'}>"

    def to_dict(self) -> dict[str, Any]:
        effect = self.rehearsals[0].effect
        return {
            "passed": self.passed,
            **(self.dynamics.to_dict() if self.dynamics else {}),
            **self.compiled.summary(),
            "played_as_intended": not self.mismatches,
            "mismatches": [each.to_dict() for each in self.mismatches],
            "line": effect and {"area": effect.area, "peak": effect.peak},
        }


def rehearse(rig: EmulatedRig, build: Build) -> Rehearsal:
    """Load and start a build, and compare what the emulators put out with what was meant."""
    # Reading back would stop at a corrupt file; the comparison also says where the fault is.
    rig.load(build, verify=False)
    rig.start()
    calibrated, simulated = rig.lines()
    arrival = rig.arrival(calibrated)
    mismatches = find_mismatches(build.program, arrival)
    if simulated == calibrated:
        return Rehearsal(mismatches, arrival, None)
    arrival = rig.arrival(simulated)
    return Rehearsal(mismatches, arrival, line_effect(build.program.intended, arrival.drive))


def dry_run(
    sequence: SequenceLike,
    bench: str | Path | Bench = "awg70002a",
    sample: SampleLike = "dense-nv",
    cycles: int | Iterable[int] | None = None,
    *,
    require: str | Iterable[str] = (),
    strict: bool = False,
    engine: str = "auto",
    seed: int = 0,
    spins: int | None = None,
    draws: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> DryRun:
    """Play `cycles` from starts along x, y and z on an emulated bench. No real address is used.

    The polarization is half the difference of the two readout signs. It includes the errors of
    the preparation and readout pulses, which `simulate` leaves out.
    """
    bench, sample = load_bench(bench), load_sample(sample)
    timed = as_timed(sequence, shape=bench.shape)
    counts = cycle_counts(default_cycles(timed, sample) if cycles is None else cycles)
    compiled = compile_sequence(
        timed, bench, counts, starts=AXES, require=require, strict=strict, in_batches=True
    )
    rehearsals, runs = [], []
    with EmulatedRig(bench) as rig:
        for build in compiled.builds:
            rehearsals.append(rehearse(rig, build))
            runs += [reading.run for reading in rig.readings(rehearsals[-1].arrival)]
        rig.stop()
    if len(runs) != len(counts) * len(AXES) * 2:
        return DryRun(compiled, tuple(rehearsals), None, sample, seed)
    evolution = evolve(
        sample,
        runs,
        engine=engine,
        seed=seed,
        spins=spins,
        draws=draws,
        scheduler=scheduler,
        progress=progress,
    )
    mean, error = (np.reshape(a, (len(counts), 3, 2)).T for a in (evolution.mean, evolution.error))
    dynamics = Dynamics(
        counts,
        np.array([float(count * compiled.timed.cycle_time) for count in counts]),
        dict(zip(AXES, (mean[0] - mean[1]) / 2, strict=True)),
        # Both signs see the same draws, so their errors add in step.
        dict(zip(AXES, error.mean(axis=0), strict=True)),
        engine=evolution.engine,
        name=timed.name,
        sample=sample.name,
        period_cycles=timed.period_cycles,
        spins=evolution.spins,
        draws=evolution.draws,
        seed=seed,
        error_bound=evolution.error_bound,
    )
    return DryRun(compiled, tuple(rehearsals), dynamics, sample, seed)
