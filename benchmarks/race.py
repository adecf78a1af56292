"""`run compare` on benches with hidden errors: how often it picks the best of six, and how soon.

python benchmarks/race.py [FIRST_SEED]
"""

import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import report

import nvpulse as nv
from nvpulse.experiments.protocols import compare
from nvpulse.files import read_yaml

CANDIDATES = ["xy8", "droid-60", "droid-r2d2", "dirac2", "designed-dense", "designed-sense"]
PERIODS = [0, 1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45]
PHASES = ("plus_x", "plus_y", "minus_x", "minus_y")


def typical_bench(folder: str, seed: int) -> Path:
    """Each pulse phase is off by 0.5 % and 0.5°, which the calibration does not know."""
    random, content = np.random.default_rng(seed), read_yaml(nv.load_bench("pulseblaster").path)
    errors = {p: {"gain": random.normal(1, 0.005), "phase": random.normal(0, 0.5)} for p in PHASES}
    content["instruments"]["setup"]["init"]["line"] = {"imbalance": errors}
    path = Path(folder, "typical.yaml")
    path.write_text(json.dumps(content), encoding="utf-8")
    return path


def one_race(seed: int) -> tuple[bool, list[float], float, float]:
    """Whether the best won, the misses in errors, and the playing time against two baselines."""
    with (
        tempfile.TemporaryDirectory() as folder,
        nv.emulate(typical_bench(folder, seed), "dense-nv", seed=seed) as lab,
    ):
        raced = lab.run("compare", CANDIDATES, periods=PERIODS, tau="26 ns")
        plan, batches, _ = raced.played
        noiseless = lab.run(replace(plan, race=None), averages=1, repetitions=10**12)
    truth = compare.fit(noiseless.data, plan.facts)
    misses = [(raced.fit[n] - truth[n]) / raced.fit.error(n) for n in raced.fit.estimates]
    # Alike: as many repetitions for every sequence as the race needed for its finalists.
    averages = raced["averages"].ravel()
    most = np.nanmax(averages) * raced.record.repetitions
    every_point = most * sum(batch.seconds for batch in batches)
    to_crossing = most * sum(b.seconds for b in batches if averages[b.points.start] > 0)
    best, second = truth.details["ranking"][:2]
    played = raced.record.playing_time
    print(
        f"seed {seed}: {raced.ranking[0]['name']} won; {best['name']} is best, by "
        f"{best['t80'] / second['t80'] - 1:.0%}; {played / 3600:.1f} h",
        flush=True,
    )
    won = raced.ranking[0]["name"] == best["name"]
    return won, misses, played / every_point, played / to_crossing


def main() -> None:
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    won, misses, of_all, of_needed = zip(*map(one_race, range(first, first + 10)), strict=True)
    report("best of six picked, in 10 seeds", sum(won), at_least=9)
    worst = f"at worst {max(of_all):.2f}"
    report("playing time / measuring all alike", np.mean(of_all), at_most=0.5, detail=worst)
    report("the same, if each scan is cut off after its T80", np.mean(of_needed))
    report("T80: root mean square of miss / error", np.sqrt(np.mean(np.concatenate(misses) ** 2)))


if __name__ == "__main__":
    main()
