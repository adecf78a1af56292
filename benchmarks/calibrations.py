"""How far the calibrations miss hidden faults, in units of the errors that they state."""

import numpy as np

import nvpulse as nv

SEEDS = range(100, 116)
SAMPLE = nv.load_sample("dense-nv").replace(detuning="3 MHz", rotation_error=0.05)
TRUTH = {
    "odmr": {"resonance": 2.873e9},
    "ramsey": {"detuning": 3e6},
    "rabi": {"drive_error": 0.05},
    "pulse-error": {"angle_error": 0.05, "y_imbalance": 0, "detuning": 3e6, "phase_error": 0},
}


def fits(protocol: str) -> list:
    found = []
    for seed in SEEDS:
        with nv.emulate(sample=SAMPLE, seed=seed) as lab:
            found.append(lab.run(protocol).fit)
    return found


def main() -> None:
    for protocol, truths in TRUTH.items():
        found = fits(protocol)
        for name, truth in truths.items():
            misses, errors = np.array([(fit[name] - truth, fit.error(name)) for fit in found]).T
            ratio = np.sqrt(np.mean((misses / errors) ** 2))
            print(
                f"{protocol} {name}: stated error {errors.mean():.2g}, "
                f"worst miss {abs(misses).max():.2g}, rms miss {ratio:.1f} stated errors"
            )


if __name__ == "__main__":
    main()
