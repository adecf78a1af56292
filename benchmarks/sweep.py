"""An emulated λ sweep against the bare simulation of the same points, and its memory.

python benchmarks/sweep.py
"""

import gc
import tempfile
import tracemalloc
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

from harness import best_times, peak_memory, report

import nvpulse as nv
from nvpulse.theory import xxz

TIMED = nv.load("droid-r2d2").timed()
LAMBDAS = [Fraction(-1, 2) + Fraction(3, 40) * k for k in range(21)]
CYCLES = range(0, 60, 2)


def bare(**size: int) -> None:
    for lam in LAMBDAS:
        nv.simulate(xxz(TIMED, lam), "dense-nv", CYCLES, **size)


def emulated(
    averages: int = 4,
    lambdas: list[Fraction] = LAMBDAS,
    between: Callable | None = None,
    **size: int,
) -> None:
    """From starting the emulator to the finished run in a new database."""
    with tempfile.TemporaryDirectory() as folder, nv.emulate("awg70002a", **size) as bench:
        db = Path(folder, "sweep.db")
        bench.sweep(
            TIMED, lambdas=lambdas, cycles=CYCLES, averages=averages, db=db, between=between
        )


def held_memory(averages: int) -> list[int]:
    """The bytes in use after each average. The peak, which the upload sets, could hide a leak."""
    held: list[int] = []

    def note(pause: object) -> None:
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])

    peak_memory(lambda: emulated(averages, between=note))
    return held


def main() -> None:
    for label, size, rounds in (
        ("4 spins × 200 draws", {"spins": 4}, 3),
        ("7 spins × 100 draws", {"spins": 7}, 1),
    ):
        emulated(1, LAMBDAS[:1], draws=2, **size)  # imports and compiled kernels
        whole, alone = best_times(
            lambda s=size: emulated(**s), lambda s=size: bare(**s), rounds=rounds
        )
        what = f"21 λ × 30 sweep / simulation, {label}"
        report(what, whole / alone, at_most=2, detail=f"{whole:.2f} s, {alone:.2f} s")
    _, few, *_, many = held_memory(100)
    detail = f"{many / 1e6:.1f} MB, {few / 1e6:.1f} MB"
    report("memory after 99 averages / after 2", many / few, at_most=1.05, detail=detail)


if __name__ == "__main__":
    main()
