"""How far calibrations miss the hidden truth of random diamonds and benches, in stated errors.

    python benchmarks/calibrations.py [--first 3000] [--count 300] [--rounds 2] [--log FILE]

Every scan is the default one, through the real compiler, drivers and emulators. There are two
pairs of calibrations, and the first of a pair is saved before the second runs. `odmr` and `rabi`
begin 3 MHz and 15 % off; `ramsey` and `pulse-error` begin a tenth of the Rabi frequency and 5 %
off. In one round a diamond gets one pair, and in two rounds both. `--log` keeps a line of JSON for
each run, and the benchmark carries on from it.
"""

import argparse
import json
import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np

import nvpulse as nv
from nvpulse.files import builtin_files, read_yaml

PAIRS = (("odmr", "rabi"), ("ramsey", "pulse-error"))
RESONANCE = 3.0e9
FASTEST_T90 = {"awg70002a": 8, "awg5014c": 8, "pulseblaster": 10, "pulseblaster-400": 13}
DEFAULT_PHOTONS = {"averages": 1, "repetitions": 8_000_000}
"""As many as by default, in one pass instead of four, which is quicker to emulate."""


@dataclass(frozen=True)
class Case:
    bench: dict[str, Any]
    sample: dict[str, Any]
    truth: dict[str, float]


def log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def random_case(seed: int, *, is_rough: bool = True) -> Case:
    rng = np.random.default_rng(seed)
    name = str(rng.choice(list(FASTEST_T90)))
    bench = read_yaml(builtin_files("bench")[name])
    setup = bench["instruments"]["setup"]["init"]
    t90 = round(log_uniform(rng, FASTEST_T90[name], 200))
    rabi = 1 / (4e-9 * t90)
    drive, detuning = (0.15, 3e6) if is_rough else (0.05, 0.1 * rabi)
    truth = {
        "t90": round(t90 * (1 + rng.uniform(-drive, drive)), 3) * 1e-9,
        "resonance": RESONANCE + round(rng.uniform(-detuning, detuning)),
        **{f"imbalance.{axis}": round(rng.normal(0, 0.01), 5) for axis in "xy"},
    }
    setup["calibration"] |= {"t90": f"{t90} ns", "resonance": f"{RESONANCE} Hz"}
    setup["line"] = {
        "t90": f"{truth['t90'] * 1e9:.3f} ns",
        "resonance": f"{truth['resonance']} Hz",
        "imbalance": {axis: truth[f"imbalance.{axis}"] for axis in "xy"},
    }
    plus_x = 1 + truth["imbalance.x"] / 2
    if "i" in setup["wiring"]:
        volts = float(nv.load_bench(name).settings.calibration.amplitude)
        mixer = {"gain": round(rng.normal(1, 0.03), 5), "skew": round(rng.normal(0, 2), 4)}
        offsets = {f"offset_{port}": round(rng.normal(0, 0.01) * volts, 7) for port in "iq"}
        setup["line"]["mixer"] = mixer | {key: f"{v:.7f} V" for key, v in offsets.items()}
        truth |= {f"mixer.{key}": value for key, value in (mixer | offsets).items()}
        q_axis = 1j * mixer["gain"] * np.exp(1j * math.radians(mixer["skew"]))
        plus_x = abs(plus_x + (offsets["offset_i"] + q_axis * offsets["offset_q"]) / volts)
    truth["t90 of +x"] = truth["t90"] / plus_x
    return Case(bench, random_sample(rng, rabi), truth)


def random_sample(rng: np.random.Generator, rabi: float) -> dict[str, Any]:
    """The line is at most 0.3 Rabi frequencies wide, as it must be for pulses to work at all."""
    width = log_uniform(rng, 5e4, min(4e6, 0.3 * rabi))
    sample: dict[str, Any] = {
        "disorder": width,
        "disorder_shape": str(rng.choice(["gaussian", "lorentzian"])),
        "hyperfine": str(rng.choice(["none", "14N", "15N"])),
        "rotation_error_spread": rng.uniform(0, 0.06),
        "optics": {"contrast": rng.uniform(0.02, 0.1), "count_rate": log_uniform(rng, 3e6, 3e7)},
    }
    kind = rng.uniform()
    if kind < 0.15:  # about 1 MHz of disorder for each ppm
        return sample | {"density": width / 1e6, "draws": 300}
    lines = [{"detuning": 0.0}]
    if kind > 0.7:
        sides = rng.choice([-1, 1], rng.integers(1, 4))
        distances = np.cumsum([log_uniform(rng, 2.5, 8) * max(rabi, 6e6) for _ in sides])
        lines += [{"detuning": d, "drive": rng.uniform(0.4, 1.2)} for d in sides * distances]
    return sample | {"fields": [0.0], "resonances": lines, "draws": 1200 * len(lines)}


def calibrated(seed: int, pair: tuple[str, str]) -> Iterator[tuple[dict[str, Any], Any]]:
    """For each calibration: whether it passed and by how many errors it missed; and its result."""
    case = random_case(seed, is_rough=pair == PAIRS[0])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bench.yaml")
        path.write_text(json.dumps(case.bench), encoding="utf-8")
        for protocol in pair:
            with nv.emulate(path, case.sample, seed=seed) as lab:
                result = lab.run(protocol, **DEFAULT_PHOTONS)
            yield judged(seed, protocol, result, case.truth), result
            if result.passed and result.fit.calibration and protocol == pair[0]:
                result.save_calibration()


def judged(seed: int, protocol: str, result: Any, truth: dict[str, float]) -> dict[str, Any]:
    fit = result.fit
    passed = bool(result.passed and fit.calibration)
    truth = truth | {"t90": truth["t90 of +x"]} if protocol == "rabi" else truth
    errors = fit.calibration_error if passed else {}
    return {
        "seed": seed,
        "protocol": protocol,
        "passed": passed,
        "misses": {key: float(fit.calibration[key] - truth[key]) / e for key, e in errors.items()},
        "errors": dict(errors),
        "problem": " ".join(result.problems),
    }


def summary(runs: list[dict[str, Any]]) -> str:
    lines = [f"{len({run['seed'] for run in runs})} diamonds"]
    for protocol in chain(*PAIRS):
        own = [run for run in runs if run["protocol"] == protocol]
        lines.append(f"{protocol}: {sum(run['passed'] for run in own)} of {len(own)} pass")
        values = defaultdict(list)
        for run in own:
            for key, miss in run["misses"].items():
                values[key].append((miss, run["errors"][key]))
        for key, pairs in values.items():
            misses, errors = np.array(pairs).T
            lines.append(
                f"  {key:<15} saved {len(pairs):>3} times, median error {np.median(errors):<8.2g} "
                f"misses: rms {np.sqrt(np.mean(misses**2)):.2f}, worst {abs(misses).max():.1f}"
            )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--rounds", type=int, choices=(1, 2), default=2)
    parser.add_argument("--log", type=Path)
    given = parser.parse_args()
    logged = given.log.read_text().splitlines() if given.log and given.log.exists() else []
    runs = [json.loads(line) for line in logged]
    for turn, seed in product(range(given.rounds), range(given.first, given.first + given.count)):
        pair = PAIRS[(seed + turn) % 2]
        if all((run["seed"], run["protocol"]) != (seed, pair[0]) for run in runs):
            runs += [run for run, _ in calibrated(seed, pair)]
            if given.log:
                given.log.write_text("".join(json.dumps(run) + "\n" for run in runs))
    print(summary(runs))


if __name__ == "__main__":
    main()
