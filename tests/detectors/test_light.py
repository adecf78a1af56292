"""The simulated light, photodiode and drift, against slow and obvious twins."""

import numpy as np
import pytest
from scipy.constants import elementary_charge
from scipy.signal import lfilter

from nvpulse.simulators.instruments.inputs import Scene
from nvpulse.simulators.instruments.light import Amplifier, Drift, Light

NS = 1e-9
LIGHT = Light(np.array([[100, 1100], [1500, 1900]]) * NS, np.array([0.3, 0.1]), 0.9, 1e7, 2000 * NS)


def sampled(passes):
    """The share of bright light in each nanosecond."""
    share, t = np.zeros(2000), np.arange(2000) + 0.5
    share[100:1100] = 0.9 - 0.3 * np.exp(-t[:1000] / 500)
    share[1500:1900] = 0.9 - 0.1 * np.exp(-t[:400] / 500)
    return np.tile(share, passes)


def test_photons_in_windows_that_miss_or_straddle_the_light():
    starts, stops = np.sort(np.random.default_rng(0).integers(0, 6000, (2, 200)), axis=0)
    running = np.concatenate([[0], np.cumsum(sampled(3))]) * 1e7 * NS
    found = LIGHT.photons(starts * NS, stops * NS)
    assert found == pytest.approx(running[stops] - running[starts], abs=1e-5)


@pytest.mark.parametrize("response", [30, 500, 3000])
def test_the_photodiode_is_a_first_order_low_pass(response):
    kept = np.exp(-1 / response)
    settled = lfilter([1 - kept], [1, -kept], sampled(30))[-2000:]
    found = LIGHT.filtered(np.arange(1, 2001) * NS, response * NS)
    assert found == pytest.approx(settled, abs=2e-5)


def test_a_photodiodes_shot_noise_is_that_of_its_electrons():
    amplifier = Amplifier(level=1.1, dark=0.1, gain=1e7, bandwidth=5e6, noise=0)
    electrons = np.random.default_rng(0).poisson(1 / 1e7 / elementary_charge * NS, 1_000_000)
    kept = np.exp(-NS / amplifier.response)
    volts = lfilter([1 - kept], [1, -kept], electrons * elementary_charge / NS * 1e7)[1000:]
    mean, variance = amplifier.volts(np.ones(1))
    assert mean - 0.1 == pytest.approx(volts.mean(), rel=1e-3)
    assert variance == pytest.approx(volts.var(), rel=0.03)


def test_drift_has_its_size_and_its_time():
    drifts = [Drift(0.02, 2.0, np.random.default_rng(seed)) for seed in range(400)]
    now, soon, late = np.transpose([each.at(np.array([0, 0.02, 2000])) for each in drifts])
    assert now.mean() == pytest.approx(1, abs=0.003) and now.std() == pytest.approx(0.02, rel=0.1)
    assert np.corrcoef(now, soon)[0, 1] > 0.99 and abs(np.corrcoef(now, late)[0, 1]) < 0.15
    every = drifts[0].at(1.5 + 1e-3 * np.arange(5000))
    assert drifts[0].mean(np.array([1.5]), 1e-3, 5000) == pytest.approx(every.mean(), abs=1e-6)


@pytest.mark.parametrize("kind", ["NICounter", "NIAnalog"])
def test_sums_drawn_in_one_step_are_like_those_read_gate_by_gate(desk, kind):
    bench = desk(kind)
    scene, edge = bench.emulator.inputs.scene(), 0 if kind == "NIAnalog" else None
    read = bench.read(8000, blocks=1000).reshape(1000, 6)
    drawn = bench.emulator.draw_sums(scene, [8] * 1000, np.random.default_rng(2), edge=edge)
    error = np.sqrt(2 * read.var(axis=0) / 1000)
    assert (np.abs(drawn.mean(axis=0) - read.mean(axis=0)) < 4 * error).all()
    assert drawn.var(axis=0).sum() == pytest.approx(read.var(axis=0).sum(), rel=0.08)


def test_drift_moves_all_gates_together_on_both_paths(desk):
    bench = desk("NIAnalog", inputs={"drift": (0.05, 0.01)})
    scene = bench.emulator.inputs.scene()
    drawn = bench.emulator.draw_sums(scene, [100] * 40, np.random.default_rng(2), edge=0)
    for sums in (bench.read(4000, blocks=40).reshape(40, 6), drawn):
        assert sums[:, 0].std() / 100 > 0.01 and (sums[:, 0] / sums[:, 5]).std() < 1e-3


def test_without_the_laser_gates_still_come(desk, kind):
    bench = desk(kind)
    lit = bench.emulator.inputs.scene()
    dark = Light(np.empty((0, 2)), np.empty(0), 1.0, 1e7, lit.light.duration)
    object.__setattr__(bench.emulator.inputs, "scene", lambda: Scene(lit.gates, lit.syncs, dark))
    assert np.abs(bench.read(100)).max() < 0.1 and bench.detector.gates_seen == 600
