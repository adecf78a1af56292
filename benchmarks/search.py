"""Screening beside the paper's method in NumPy, a one-minute search, and the designed sequences.

Name parts to run only those: screening, minute, designed.
"""

import sys
import time
from collections import deque
from functools import partial

import numpy as np
from harness import best_times, peak_memory, report

from nvpulse.design import compare, search
from nvpulse.design.kernels.rng import stream
from nvpulse.design.kernels.screening import count_held
from nvpulse.design.searching.goals import Goal
from nvpulse.design.searching.paper.candidates import Family
from nvpulse.design.searching.paper.funnel import screen
from nvpulse.simulators.executor import Executor
from nvpulse.units import format_time

RULES = ("chirality", "parity", "disorder-disorder", "disorder-ising", "disorder-2")
PAIRS = ((0, 1), (1, 2), (2, 0))
# The batch sizes at which NumPy was fastest, without and with an early exit.
NUMPY_BATCHES = (512, 16384)


def rows_of(walks: np.ndarray) -> list[np.ndarray]:
    """The rows x, y and z of the frame matrices, by index matching. Frames run down axis 0."""
    return [(walks == axis).view(np.int8) - (walks == axis + 3).view(np.int8) for axis in range(3)]


def total(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=0, dtype=values.dtype)


def joints_cancel(rows: list[np.ndarray], sign: int) -> np.ndarray:
    after = [np.roll(row, -1, axis=0) for row in rows]
    return ~np.any(
        [total(rows[a] * after[b] + sign * rows[b] * after[a]) for a, b in PAIRS], axis=0
    )


def weighted(rows: list[np.ndarray], gap: int, pulse: int) -> list[np.ndarray]:
    lengths = np.resize(np.int16([gap + pulse, pulse]), len(rows[0]))[:, None]
    return [row * lengths for row in rows]


def before(rows: list[np.ndarray]) -> list[np.ndarray]:
    return [np.cumsum(row, axis=0, dtype=np.int16) for row in rows]


def disorder_disorder(rows: list[np.ndarray]) -> np.ndarray:
    """In echo pairs, every part of this term is a multiple of the chirality."""
    return joints_cancel(rows, -1)


def disorder_ising(rows: list[np.ndarray]) -> np.ndarray:
    sizes, sums = [np.abs(row) for row in rows], []
    others = [*PAIRS, *(pair[::-1] for pair in PAIRS)]
    for weights in ((1, 0), (0, 1)):
        so_far = before(weighted(sizes, *weights))
        for charges in (weighted(rows, 1, 0), weighted(rows, 0, 1)):
            sums += [total(charges[a] * so_far[b]) for a, b in others]
    for a, b in others:
        overlap = rows[a] * np.roll(sizes[b], -1, 0) - sizes[b] * np.roll(rows[a], -1, 0)
        sums.append(total(overlap))
    return ~np.any(sums, axis=0)


def disorder_2(rows: list[np.ndarray]) -> np.ndarray:
    sums = []
    for weights in ((1, 0), (0, 1), (1, 1), (1, 2)):
        charges = weighted(rows, *weights)
        squares = [row * row for row in before(charges)]
        sums += [total(charges[a] * (squares[a - 1] + squares[a - 2])) for a in range(3)]
    return ~np.any(sums, axis=0)


NUMPY_RULES = (
    partial(joints_cancel, sign=-1),
    partial(joints_cancel, sign=1),
    disorder_disorder,
    disorder_ising,
    disorder_2,
)


def numpy_screen(walks: np.ndarray, *, staged: bool) -> np.ndarray:
    """The paper's method: every rule as sums over a whole batch. `staged` drops failures early."""
    kept, batch = [], NUMPY_BATCHES[staged]
    for first in range(0, len(walks), batch):
        rows = rows_of(np.ascontiguousarray(walks[first : first + batch].T))
        numbers = first + np.arange(rows[0].shape[1])
        if staged:
            for rule in NUMPY_RULES:
                if len(numbers):
                    passed = np.flatnonzero(rule(rows))
                    rows, numbers = [row[:, passed] for row in rows], numbers[passed]
        else:
            numbers = numbers[np.all([rule(rows) for rule in NUMPY_RULES], axis=0)]
        kept.append(numbers)
    return np.concatenate(kept)


def compiled_screen(walks: np.ndarray) -> np.ndarray:
    return np.flatnonzero(count_held(walks, RULES, pulses=True) == len(RULES))


def screening() -> None:
    walks = Family(24).random(2**20, stream(0))
    works = [partial(numpy_screen, walks, staged=staged) for staged in (False, True)]
    works.append(partial(compiled_screen, walks))
    survivors = [work().tolist() for work in works]
    assert survivors[0] == survivors[1] == survivors[2] != []
    plain, staged, compiled = best_times(*works)
    each = f"{compiled / len(walks) * 1e9:.0f} ns a candidate, same {len(survivors[0])} survivors"
    report("screening: the paper's NumPy / kernels", plain / compiled, at_least=20, detail=each)
    report("screening: NumPy with an early exit added / kernels", staged / compiled)

    def whole(candidates: int) -> None:
        deque(screen(Goal(("disorder-heisenberg", *RULES), ()), 24, candidates, 0, Executor()), 1)

    small, large = (peak_memory(partial(whole, count)) for count in (2**21, 2**25))
    detail = f"{large / 2**20:.0f} MiB"
    report("memory: 33 million candidates / 2 million", large / small, at_most=1.2, detail=detail)


def minute() -> None:
    began = time.perf_counter()
    result = search("dense-nv", time="60s")
    taken = time.perf_counter() - began
    droid, found = (m.expected_t80 for m in compare(["droid-60", result.best], seed=1).merits)
    detail = f"{format_time(found, 3)}, {result.rounds} rounds in {taken:.0f} s"
    report(
        "typical T80 on dense-nv: one-minute search / droid-60",
        found / droid,
        at_least=1,
        detail=detail,
    )


def designed() -> None:
    for spins, draws in ((4, 10_000), (6, 2000)):
        for name, sample, rival, target in (
            ("designed-dilute", "dilute-nv", "dirac2", 3),
            ("designed-dense", "dense-nv", "droid-r2d2", 1.5),
            ("designed-sense", "dense-nv", "dirac2", 1.2),
        ):
            ours, theirs = compare(
                [name, rival], sample, errors="none", spins=spins, draws=draws, seed=1
            ).merits
            times = ours.coherence, theirs.coherence
            ratio = ours.coherence.time / theirs.coherence.time
            error = np.hypot(*(c.error / c.time for c in times))
            if name == "designed-sense":
                ratio, error = ours.sensitivity / theirs.sensitivity, error / 2
            shown = (f"{format_time(c.time, 3)} ± {format_time(c.error, 2)}" for c in times)
            detail = f"± {ratio * error:.2g}; T80 {' and '.join(shown)}"
            report(f"{name} / {rival}, {spins} spins", ratio, at_least=target, detail=detail)


if __name__ == "__main__":
    for part in (screening, minute, designed):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
