"""Cost against the number of cycles, and rendering against qupulse and NumPy."""

import json
import subprocess
import sys
import time
from fractions import Fraction

import numpy as np
import psutil
from harness import best_times, report

import nvpulse as nv
from nvpulse.compiler import render_cycle
from nvpulse.timeline import Timeline, repeated

NS = Fraction(1, 10**9)


def cost_of_cycles() -> None:
    timed = nv.load("droid-r2d2").timed()

    def file(cycles: int) -> bytes:
        return nv.compile_sequence(timed, "awg70002a", cycles).builds[0].uploads["awg"].content

    few, many = best_times(lambda: file(100), lambda: file(10_000), rounds=15)
    report(
        "compile time, 10,000 / 100 cycles", many / few, at_most=2, detail=f"{many * 1e3:.0f} ms"
    )
    size = len(file(10_000))
    report(
        "upload size, 10,000 / 100 cycles", size / len(file(100)), at_most=2, detail=f"{size:,} B"
    )
    few, many = best_times(*(lambda n=n: nv.dry_run(timed, cycles=n) for n in (100, 10_000)))
    report("dry-run time, 10,000 / 100 cycles", many / few, at_most=2, detail=f"{many:.2f} s")


def default_dry_run() -> None:
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "nvpulse", "dry-run", "droid-r2d2", "--json"]
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        assert json.load(process.stdout)["passed"]
    detail = f"{time.perf_counter() - start:.1f} s, start-up included"
    report("default dry run, peak memory in GB", peak / 1e9, at_most=1, detail=detail)


def rendering() -> None:
    """10,000 pulses, as 100 × 100, into 500,000 samples each of I and Q."""
    from qupulse.plotting import render
    from qupulse.pulses import ConstantPT, RepetitionPT, SequencePT

    phases = np.random.default_rng(0).integers(4, size=100)
    levels = np.array([[1, 0, -1, 0], [0, 1, 0, -1]], dtype=float)
    cycle = nv.Sequence([step for p in phases for step in (nv.Gap(), nv.Pulse(180, 90 * int(p)))])
    flat = cycle * 100

    def ours(sequence: nv.Sequence, repeats: int) -> np.ndarray:
        block = render_cycle(sequence.timed(30 * NS, 10 * NS), NS)
        return Timeline(NS, ("i", "q"), repeated([block], repeats)).window().to_samples()

    gap = ConstantPT(30, {"i": 0, "q": 0})
    pulses = [ConstantPT(20, {"i": i, "q": q}) for i, q in levels.T]
    template = RepetitionPT(SequencePT(*(part for p in phases for part in (gap, pulses[p]))), 100)

    def qupulse() -> np.ndarray:
        channels = render(template.create_program(), sample_rate=1)[1]
        return np.array([channels["i"][:-1], channels["q"][:-1]])

    runs = np.zeros((2, 20_000))
    runs[:, 1::2] = levels[:, np.tile(phases, 100)]
    ticks = np.tile([30, 20], 10_000)

    def floor() -> np.ndarray:
        return np.repeat(runs, ticks, axis=1)

    for samples in (ours(cycle, 100) / 25e6, ours(flat, 1) / 25e6, qupulse()):
        np.testing.assert_allclose(samples, floor())
    looped, unrolled, peer, bare = best_times(
        lambda: ours(cycle, 100), lambda: ours(flat, 1), qupulse, floor, rounds=15
    )
    for form, seconds in (("100 × 100 pulses", looped), ("10,000 pulses in one cycle", unrolled)):
        detail = f"{seconds * 1e3:.1f} ms"
        report(f"{form}: qupulse's time / ours", peer / seconds, at_least=10, detail=detail)
        report(f"{form}: our time / numpy.repeat's", seconds / bare, at_most=3)


if __name__ == "__main__":
    cost_of_cycles()
    default_dry_run()
    rendering()
