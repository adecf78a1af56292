import math

import numpy as np
import pytest
import qutip

from nvpulse.sequences import load
from nvpulse.simulators.spins import Loop, Run, Segment, cycle_drive, evolve, load_sample, simulate
from nvpulse.simulators.spins.engines.choice import configure
from nvpulse.simulators.spins.evolution import smooth_readings
from nvpulse.simulators.spins.numerics import Numerics

SPIN = load_sample({"fields": [0]})
X, Y, Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
FLIP = Segment(0, math.pi)


def assert_within_noise(found, expected, noise):
    assert found.error.max() < noise
    assert np.all(np.abs(found.mean - expected) <= 4 * found.error + 1e-9)


def test_t1_and_dephasing_follow_their_definitions():
    sample, time = SPIN.replace(t1="2 ms", dephasing_time="3 ms"), 1e-3
    runs = [Run((Segment(time),)), Run((Loop((Segment(time / 10**6),), 10**6),), X, X)]
    found = evolve(sample, runs)
    assert found.engine == "lindblad"
    assert found.mean == pytest.approx([math.exp(-1 / 2), math.exp(-1 / 4 - 1 / 3)], abs=1e-9)
    assert not found.error.any()


@pytest.fixture(scope="module")
def relaxing(reference):
    """A sample, some runs, and what QuTiP's master equation makes of them."""
    sample = load_sample("trio").replace(t1="1.5 us", dephasing_time="2 us")
    slow, drive = reference(sample), cycle_drive(load("wahuha").timed()) * 3
    lowering = [x - 1j * y for x, y in zip(*slow.spin[:2], strict=True)]
    jumps = [op / math.sqrt(2 * 1.5e-6) for low in lowering for op in (low, low.dag())]
    jumps += [sz * math.sqrt(2 / 2e-6) for sz in slow.spin[2]]
    runs, expected = [Run(drive, X, X), Run(drive)], []
    for run in runs:
        state = slow.start(run.start).proj()
        for segment in drive:
            scaled = [jump * math.sqrt(segment.duration) for jump in jumps]
            options = {"atol": 1e-11, "rtol": 1e-10}
            solved = qutip.mesolve(slow.generator(segment), state, [0, 1], scaled, options=options)
            state = solved.final_state
        expected.append(slow.read(state, run.read))
    return sample, runs, expected


def test_lindblad_agrees_with_mesolve(relaxing):
    sample, runs, expected = relaxing
    assert evolve(sample, runs).mean == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("engine", "draws", "noise"), [("exact", 4000, 0.007), ("dtwa", 250, 0.03)]
)
def test_random_jumps_average_to_the_master_equation(relaxing, engine, draws, noise):
    sample, runs, expected = relaxing
    assert_within_noise(evolve(sample, runs, engine=engine, draws=draws), expected, noise)


def test_state_vectors_see_the_same_noise_as_the_exact_engine(awkward_runs):
    sample = load_sample("realistic-nv").replace(t1="2 us", dephasing_time="5 us")
    exact, free = (
        evolve(sample, awkward_runs, engine=e, draws=2) for e in ("exact", "state-vector")
    )
    assert free.mean == pytest.approx(exact.mean, abs=1e-8)


@pytest.mark.parametrize("memory", [0.05e-6, 1e-6, 20e-6])
def test_a_bath_gives_the_ramsey_and_echo_decays_of_ornstein_uhlenbeck_noise(memory):
    rate, time = math.tau * 150e3, 3e-6
    sample = SPIN.replace(bath={"strength": 150e3, "correlation_time": memory})
    u, half = time / memory, Segment(time / 2)
    exponents = [u - 1 + math.exp(-u), u - 3 + 4 * math.exp(-u / 2) - math.exp(-u)]
    runs = [
        Run((Segment(time),), X, X),
        Run((Loop((Segment(time / 30),), 30),), X, X),
        Run((half, FLIP, half), X, X),
    ]
    expected = np.exp(-((rate * memory) ** 2) * np.array(exponents))[[0, 0, 1]]
    assert_within_noise(evolve(sample, runs, draws=20_000), expected, 0.006)


@pytest.mark.parametrize("engine", ["exact", "state-vector", "dtwa"])
def test_a_signal_agrees_with_the_time_dependent_schrodinger_equation(reference, engine):
    frequency, amplitude = 1 / 90e-9, 20e-6
    signal = {"amplitude": amplitude, "frequency": frequency, "phase": 25}
    sample, drive = load_sample("pair").replace(signal=signal), cycle_drive(load("xy8").timed())
    slow, now, idle = reference(sample), 0.0, Segment(13e-9)
    state, field = slow.start(X), math.tau * 28.025e9 * amplitude * slow.total((0, 0, 1))
    for segment in (idle, *drive, *drive):

        def wave(t, begin=now, length=segment.duration):
            return length * math.cos(math.tau * frequency * (begin + t * length) + math.radians(25))

        hamiltonian = [slow.generator(segment), [field, wave]]
        options = {"atol": 1e-11, "rtol": 1e-10}
        state = qutip.sesolve(hamiltonian, state, [0, 1], options=options).final_state
        now += segment.duration
    runs = [Run((idle, Loop(drive, 2)), X, read) for read in (X, Y)]
    expected = [slow.read(state, run.read) for run in runs]
    assert evolve(sample, runs, engine=engine, draws=1).mean == pytest.approx(expected, abs=2e-5)
    assert np.abs(evolve("pair", runs).mean - expected).max() > 0.3


def test_xy8_on_resonance_collects_two_over_pi_of_the_field():
    tau, cycles = 100e-9, 5
    sample = SPIN.replace(signal={"amplitude": "1 uT", "frequency": 1 / (2 * tau)})
    body = (Segment(tau / 2), FLIP, Segment(tau), FLIP, Segment(tau / 2))
    found = evolve(sample, [Run((Loop(body, 4 * cycles),), X, Y)])
    turned = math.tau * 28.025e9 * 1e-6 * (2 / math.pi) * 8 * tau * cycles
    assert found.mean[0] == pytest.approx(math.sin(turned), abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "decay"),
    [
        ({"disorder": 1e6}, lambda t: np.exp(-((math.tau * 1e6 * t) ** 2) / 2)),
        ({"disorder": 1e6, "disorder_shape": "lorentzian"}, lambda t: np.exp(-math.tau * 1e6 * t)),
        ({"hyperfine": "14N"}, lambda t: (1 + 2 * np.cos(math.tau * 2.16e6 * t)) / 3),
        ({"hyperfine": "15N"}, lambda t: np.cos(math.pi * 3.03e6 * t)),
    ],
)
def test_line_shapes_give_their_ramsey_decays(changes, decay):
    times = np.array([0.05e-6, 0.15e-6, 0.4e-6])
    found = evolve(SPIN.replace(**changes), [Run((Segment(t),), X, X) for t in times], draws=30_000)
    assert_within_noise(found, decay(times), 0.005)
    if "hyperfine" in changes:
        assert found.mean == pytest.approx(decay(times), abs=1e-9)


def test_an_uneven_drive_damps_rabi_oscillations():
    sample = SPIN.replace(rotation_error=0.02, rotation_error_spread=0.05)
    angles = np.array([5.0, 19.0, 31.0])
    found = evolve(sample, [Run((Segment(a * 1e-8, a),)) for a in angles], draws=30_000)
    assert_within_noise(found, np.cos(1.02 * angles) * np.exp(-((0.05 * angles) ** 2) / 2), 0.005)


def test_a_loop_that_must_be_stepped_through_is_refused_when_endless(droid):
    with pytest.raises(ValueError, match="days"):
        simulate(droid, "realistic-nv", [10**10])


@pytest.mark.parametrize("cycles", [3, 120])
def test_a_noisy_cube_keeps_the_numbers_of_the_first_release(droid, cycles):
    """The longer run is computed in single precision."""
    released = {3: 0.9621471875, 120: 0.0972506313}
    found = simulate(droid, load_sample("realistic-nv").replace(t1="300 us"), [cycles], draws=5)
    assert found.mean[0] == pytest.approx(released[cycles], abs=1e-8 if cycles == 3 else 5e-5)


def test_nitrogen_gives_its_published_ramsey_and_echo_decays():
    sample, shares = SPIN.replace(nitrogen="10 ppm"), np.array([0.3, 1, 2])
    ramsey = [Run((Segment(share / 1.01e6),), X, X) for share in shares]
    echo = [Run((Segment(share * 8e-6), FLIP, Segment(share * 8e-6)), X, X) for share in shares]
    expected = np.exp(-np.concatenate([shares, shares**1.5]))
    assert_within_noise(evolve(sample, ramsey + echo, draws=30_000), expected, 0.005)


@pytest.mark.parametrize(("engine", "draws"), [("lindblad", 700), ("exact", 20_000)])
@pytest.mark.parametrize("exponent", [0.5, 0.8])
def test_a_stretched_t1_has_its_exponent_and_limits_t2(engine, draws, exponent):
    sample, times = SPIN.replace(t1="1 ms", t1_exponent=exponent, t2_over_t1=0.5), [0.1e-3, 3e-3]
    runs = [Run((Segment(time),), axis, axis) for axis in (Z, X) for time in times]
    expected = np.exp(-(np.array([0.1, 3, 0.2, 6]) ** exponent))
    assert_within_noise(evolve(sample, runs, engine=engine, draws=draws), expected, 0.015)


def test_a_density_matrix_gives_each_spin_its_own_t1():
    """Only the probe is read, so a rate that went to another spin would show."""
    sample = load_sample({"density": "1e-9 ppm", "t1": "1 us", "t1_exponent": 0.5})
    problem = configure(sample, Numerics(size=3, draws=4))
    expected = np.exp(-1e-6 * problem.rates(range(4))[0][:, 0]).mean()
    found = evolve(sample, [Run((Segment(1e-6),))], size=3, draws=4, size_error=False)
    assert (found.engine, found.mean[0]) == ("lindblad", pytest.approx(expected, abs=1e-9))


def test_a_long_wait_in_the_infinite_diamond_relaxes_in_one_step():
    sample = load_sample("dense-nv").replace(t1="5 s", nitrogen="10 ppm")
    runs = [Run((Segment(5.0),)), Run((Segment(2.0), FLIP, Segment(8.0)))]
    found = evolve(sample.replace(rotation_error_spread=0), runs, draws=4000, size_error=False)
    assert_within_noise(found, [math.exp(-1), -math.exp(-2)], 0.02)


def test_an_emulated_diamond_has_a_smooth_nitrogen_line_and_a_smooth_stretched_t1():
    shares, few = np.array([0.2, 1, 2]), Numerics(draws=200)
    fields = configure(SPIN.replace(nitrogen="10 ppm"), few, smooth=True).draw(range(200)).fields
    quantiles = np.arctan(np.sort(fields[:, 0]) * math.tau / 1.01e6) / math.pi + 0.5
    assert quantiles == pytest.approx((np.arange(200) + 0.5) / 200, abs=0.005)  # 0.06 if random
    waits = [Run((Segment(share * 1e-3),)) for share in shares]
    found = smooth_readings(SPIN.replace(t1="1 ms", t1_exponent=0.5), waits, few)
    assert found == pytest.approx(np.exp(-np.sqrt(shares)), abs=0.005)
