"""The spin engines beside their peers, and how they scale.

    python benchmarks/spins.py [ROW ...]

The rows are listed in ROWS; the default is all of them. Everything runs on one thread, ours and
the peers' alike, except the row `cores`. The row `state` needs QuSpin.
"""

import json
import math
import os
import subprocess
import sys
from fractions import Fraction

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NVPULSE_THREADS="1")

import numpy as np
from harness import best_times, peak_memory, report
from spins_peers import Cluster, quspin_evolver, quspin_steps

from nvpulse.sequences import Sequence, load
from nvpulse.simulators.executor import Executor
from nvpulse.simulators.spins import (
    Loop,
    Run,
    Segment,
    cycle_drive,
    evolve,
    load_sample,
    simulate,
    t80,
)
from nvpulse.simulators.spins.engines.basis import polarized
from nvpulse.simulators.spins.engines.state_vector.chebyshev import Propagator
from nvpulse.theory import xxz

SAMPLE = load_sample("dense-nv")
DROID = load("droid-r2d2").timed()
CYCLES = range(2, 101, 2)

LARGE_STATE = """
import json, sys, psutil
from nvpulse.sequences import Sequence
from nvpulse.simulators.spins import simulate
result = simulate(Sequence.from_pulses("tau 90@+x").timed(), cycles=[0, 1], spins=22, draws=1)
if sys.platform == "win32":
    peak = psutil.Process().memory_info().peak_wset
elif sys.platform == "linux":
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
else:
    import resource
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([peak, result.engine]))
"""


def decay(spins, draws):
    result = simulate(DROID, SAMPLE, CYCLES, spins=spins, draws=draws)
    return np.array([result.polarization[axis] for axis in "xyz"])


def against_peers(spins, draws, targets, rounds):
    peer = Cluster(DROID, SAMPLE, spins, draws, len(CYCLES))
    works = {"QuTiP": peer.with_qutip, "NumPy eigh": peer.with_eigh}
    expected, results = decay(spins, draws), {}
    for name, target in targets.items():

        def theirs(name=name):
            results[name] = works[name]()

        ours, other = best_times(lambda: decay(spins, draws), theirs, rounds=rounds)
        difference = np.abs(results[name] - expected).max()
        assert difference < 1e-9, f"{name} differs by {difference}"
        what = f"{spins} spins, {draws:,} draws: times as fast as {name}"
        report(what, other / ours, at_least=target, detail=f"{ours:.3g} s, {other:.3g} s")


def clusters():
    for spins in (2, 4, 5):
        against_peers(spins, 1000, {"QuTiP": 10, "NumPy eigh": 3}, rounds=8 if spins == 2 else 3)


def eight():
    against_peers(8, 20, {"QuTiP": 3}, rounds=2)


def state():
    drive = cycle_drive(Sequence.from_pulses("tau 90@+x tau 90@-y tau 90@+y tau 90@-x").timed())
    draw, start = SAMPLE.draw(spins=16), polarized(16, (1, 0, 0))

    def ours():
        propagator, vector = Propagator(draw, SAMPLE.interaction), start
        for s in drive:
            vector = propagator.apply(propagator.series(s.duration, s.angle, s.phase, 0), vector)
        return vector

    steps = quspin_steps(draw, SAMPLE.interaction, drive)
    double, single = (quspin_evolver(steps, drive, start, t) for t in (np.complex128, np.complex64))
    exact = double()
    report("16 spins: state error", np.linalg.norm(ours() - exact), at_most=1e-6)
    single_error = np.linalg.norm(single() - exact)
    times = best_times(ours, double, single, rounds=2)
    # Single precision is the peer at its best only if it is accurate enough.
    best = min(times[1:]) if single_error < 1e-6 else times[1]
    detail = (
        f"{times[0]:.3g} s, {times[1]:.3g} s; single {times[2]:.3g} s, off by {single_error:.1e}"
    )
    report("16 spins: times as fast as QuSpin", best / times[0], at_least=10, detail=detail)


def memory():
    printed = subprocess.run([sys.executable, "-c", LARGE_STATE], capture_output=True, check=True)
    peak, engine = json.loads(printed.stdout)
    report("22 spins: peak memory of the process, GB", peak / 1e9, at_most=1, detail=engine)


def draws():
    works = [lambda count=count: decay(4, count) for count in (2_000, 20_000)]
    few, many = best_times(*works)
    report("10 times the draws: time", many / few, at_most=11, detail=f"{few:.3g} s, {many:.3g} s")
    few, many = map(peak_memory, works)
    detail = f"{few / 1e6:.2f} MB, {many / 1e6:.2f} MB"
    report("10 times the draws: memory", many / few, at_most=1.2, detail=detail)


def cores():
    step = Run((Segment(25e-9), Segment(10e-9, math.pi / 2)), start=(1, 0, 0))
    matrix = np.ones((600, 600))

    def bare_products():
        """What this machine's second core is worth at best."""
        list(Executor().map(lambda _: (matrix @ matrix)[0, 0], range(60)))

    works = {
        "bare BLAS products": bare_products,
        "4 spins, 20,000 draws": lambda: decay(4, 20_000),
        "8 spins, 20 draws": lambda: decay(8, 20),
        "one state of 20 spins": lambda: evolve(SAMPLE, [step], spins=20, draws=1),
        "200 spins by dtwa": lambda: simulate(DROID, SAMPLE, [4], spins=200, draws=4),
    }

    def on(threads, work):
        os.environ["NVPULSE_THREADS"] = str(threads)
        work()
        os.environ["NVPULSE_THREADS"] = "1"

    for name, work in works.items():
        one, two = best_times(lambda w=work: on(1, w), lambda w=work: on(2, w), rounds=3)
        detail = f"{one:.3g} s, {two:.3g} s"
        target = None if work is bare_products else 1.7
        report(f"two cores against one: {name}", one / two, at_least=target, detail=detail)


def shots(timed, counts):
    """Runs as an instrument's traces give them: prepared and read by pulses, in both signs."""
    body, idle = cycle_drive(timed), Segment(1e-6)
    quarter = [Segment(10e-9, math.pi / 2, k * math.pi / 2) for k in range(4)]
    axes = [
        ((quarter[1],), [(quarter[3],), (quarter[1],)]),
        ((quarter[2],), [(quarter[0],), (quarter[2],)]),
        ((), [(), (quarter[0], quarter[0])]),
    ]
    return [
        Run((idle, *prepare, Loop(body, count), *read, idle))
        for count in counts
        for prepare, reads in axes
        for read in reads
    ]


def sweep():
    points = [xxz(DROID, Fraction(k - 5, 15)) for k in range(21)]
    counts, cube = range(2, 61, 2), SAMPLE.replace(spins=4)
    runs = [run for timed in points for run in shots(timed, counts)]
    played, ideal = best_times(
        lambda: evolve(cube, runs), lambda: [simulate(t, cube, counts) for t in points]
    )
    detail = f"{played:.3g} s, {ideal:.3g} s"
    report("3,780 shots of a sweep against simulate", played / ideal, at_most=2, detail=detail)
    few, many = best_times(*(lambda n=n: evolve(cube, shots(DROID, [n])) for n in (100, 10_000)))
    report("10,000 cycles against 100", many / few, at_most=2, detail=f"{few:.3g} s, {many:.3g} s")
    (seconds,) = best_times(lambda: t80(DROID, SAMPLE), rounds=3)
    report("t80 with the defaults, ms", seconds * 1e3)


def large():
    """Seconds for one cycle, one start and one draw."""
    body = cycle_drive(DROID)
    cases = [("state-vector", n, 1) for n in (12, 16)] + [
        (engine, n, cycles)
        for engine, cycles in (("dtwa", 4), ("dtwa-average", 40))
        for n in (100, 1000)
    ]
    for engine, spins, cycles in cases:
        runs = [Run((Loop(body, cycles),), start=(1, 0, 0))]
        (seconds,) = best_times(
            lambda e=engine, n=spins, r=runs: evolve(SAMPLE, r, engine=e, spins=n, draws=1),
            rounds=2,
        )
        report(f"{engine}, {spins:,} spins: seconds a cycle", seconds / cycles)


ROWS = {row.__name__: row for row in (clusters, eight, state, memory, draws, cores, sweep, large)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"Unknown row {unknown.pop()}. Choose from {', '.join(ROWS)}.")
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
