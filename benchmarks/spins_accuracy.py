"""The T80 of the standard samples, and the error of the Wigner engines against the exact ones.

python benchmarks/spins_accuracy.py [t80] [dtwa]
"""

import sys

import numpy as np
from harness import report

from nvpulse.sequences import load
from nvpulse.simulators.spins import load_sample, simulate, t80
from nvpulse.theory import xxz


def coherence_times():
    for sample in map(load_sample, ("dense-nv", "dilute-nv")):
        for name in ("xy8", "droid-60", "droid-r2d2", "dirac2"):
            found = t80(load(name).timed(sample.tau, sample.t90), sample, draws=20_000)
            detail = f"± {found.error * 1e6:.2g}"
            report(f"T80 of {name} on {sample.name}, µs", found.time * 1e6, detail=detail)


def wigner_errors():
    """The largest difference in polarization over three starts and 13 times, on the same draws."""
    droid, dense = load("droid-r2d2").timed(), load_sample("dense-nv")
    calm = dense.replace(disorder="0.2 MHz")
    chain = load_sample(
        {"fields": [0] * 8, "couplings": [[i, i + 1, "100 kHz"] for i in range(7)], "draws": 64}
    )
    cases = [
        ("xy8, dense-nv", load("xy8").timed(), dense, 8, 64),
        ("droid-r2d2, dense-nv", droid, dense, 8, 64),
        ("λ = 0.5, dense-nv", xxz(droid, 0.5), dense, 8, 64),
        ("λ = 0.5, 0.2 MHz disorder", xxz(droid, 0.5), calm, 8, 64),
        ("λ = -0.5, 0.2 MHz disorder", xxz(droid, -0.5), calm, 8, 64),
        ("λ = 0.5, 0.2 MHz disorder", xxz(droid, 0.5), calm, 10, 12),
        ("λ = 1, uniform chain", xxz(droid, 1), chain, 8, 64),
    ]
    for name, timed, sample, spins, draws in cases:
        cycles = range(0, 49, 4)
        exact = simulate(timed, sample, cycles, spins=spins, draws=draws, engine="exact")
        for engine in ("dtwa", "dtwa-average"):
            found = simulate(timed, sample, cycles, spins=spins, draws=draws, engine=engine)
            error = max(np.abs(found.polarization[a] - exact.polarization[a]).max() for a in "xyz")
            detail = f"the mean falls to {exact.mean.min():.2f}"
            report(f"{name}, {spins} spins: error of {engine}", error, detail=detail)


ROWS = {"t80": coherence_times, "dtwa": wigner_errors}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"Unknown row {unknown.pop()}. Choose from {', '.join(ROWS)}.")
    for row in sys.argv[1:] or ROWS:
        ROWS[row]()
