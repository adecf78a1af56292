"""How the rules scale with length, and the filter function beside filter_functions."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import pairwise

import filter_functions as ff
import numpy as np
from harness import best_times, peak_memory, report

from nvpulse.sequences import Frame, Pulse, Sequence, TimedSequence, load
from nvpulse.theory import check, filter_function


def random_frames(count: int) -> TimedSequence:
    """A random walk that closes in one cycle, so that a period has `count` frames."""
    for seed in range(1000):
        random = np.random.default_rng(seed)
        axes = (2 + np.cumsum([0, *random.integers(1, 3, count - 1)])) % 3
        signs = [1, *random.choice([-1, 1], count - 1).tolist()]
        if axes[-1] != 2:
            sequence = Sequence.from_frames(map(Frame, axes.tolist(), signs))
            if sequence.cycles_per_period == 1:
                return sequence.timed()
    raise AssertionError("no walk closed")


def check_afresh(timed: TimedSequence) -> None:
    """Check a copy, so that nothing cached on the sequence helps."""
    check(replace(timed, sequence=replace(timed.sequence)))


def rule_scaling() -> None:
    counts = (1_000, 10_000, 100_000)
    works = [partial(check_afresh, random_frames(count)) for count in counts]
    measured = zip(counts, best_times(*works, rounds=7), map(peak_memory, works), strict=True)
    for (few, short, small), (many, long, large) in pairwise(measured):
        sizes = f"{many:,} frames / {few:,}"
        report(f"check time, {sizes}", long / short, at_most=12, detail=f"{long * 1e3:.0f} ms")
        report(f"check memory, {sizes}", large / small, at_most=12, detail=f"{large / 1e6:.1f} MB")


def filter_speed() -> None:
    # π pulses are split in two, to make the 96-pulse cycle of the comparison.
    steps = []
    for step in load("dirac2").steps:
        steps += [Pulse(90, step.phase)] * (step.angle // 90) if isinstance(step, Pulse) else [step]
    timed, hertz = Sequence.from_pulses(steps).timed(), np.linspace(1e5, 3e7, 1000)
    trajectory = timed.trajectory(1)
    microseconds, omega = trajectory.durations * 1e6, 2 * np.pi * hertz / 1e6
    rates, phases = trajectory.angles / microseconds, trajectory.phases
    x, y, z = (pauli / 2 for pauli in ff.util.paulis[1:])

    def theirs() -> np.ndarray:
        drives = [[x, rates * np.cos(phases)], [y, rates * np.sin(phases)]]
        cycle = ff.PulseSequence(drives, [[z, np.ones(len(rates))]], microseconds)
        cycle.cache_filter_function(omega)
        return ff.concatenate_periodic(cycle, 100).get_filter_function(omega)[0, 0].real

    def ours(cycles: int = 100) -> np.ndarray:
        fresh = replace(timed, sequence=replace(timed.sequence))
        return filter_function(fresh, hertz, cycles=cycles) * 1e12 / 2

    peer, own, longer = best_times(theirs, ours, partial(ours, 10**9), rounds=15)
    detail = f"{own * 1e3:.1f} ms against {peer * 1e3:.0f} ms"
    report(
        "filter function, speed-up over filter_functions", peer / own, at_least=10, detail=detail
    )
    report("filter function time, 10^9 cycles / 100", longer / own)
    difference = np.abs(ours() - theirs()).max() / theirs().max()
    report("filter function, largest difference / peak", difference, at_most=1e-8)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="filter_functions")
    rule_scaling()
    filter_speed()
