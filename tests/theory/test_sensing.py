from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nvpulse.errors import InputError
from nvpulse.sequences import Pulse, Sequence, load
from nvpulse.simulators.spins import GYROMAGNETIC_RATIO, simulate
from nvpulse.theory import ac_response, achieved_lambda, filter_function, sense, tune, xxz
from nvpulse.theory.response import strength


def drive_of(step):
    """A step's rotation vector in radians."""
    if not isinstance(step, Pulse):
        return np.zeros(3)
    angle, phase = np.radians([float(step.angle), float(step.phase)])
    return angle * np.array([np.cos(phase), np.sin(phase), 0])


def rotation_in_ac_field(sensing, amplitude_hz, slices=16):
    """How a spin turns under the pulses and a real field along z, by small time steps."""
    now, total = 0.0, Rotation.identity()
    rate = 2 * np.pi * sensing.resonance_hz
    for step, duration in list(sensing.timed.timed_steps()) * sensing.cycles:
        edges = now + np.linspace(0, float(duration), slices + 1)
        area = np.diff(np.sin(rate * edges + np.radians(sensing.phase_deg))) / rate
        vectors = drive_of(step) / slices + np.outer(2 * np.pi * amplitude_hz * area, [0, 0, 1])
        turn = np.eye(3)
        for matrix in Rotation.from_rotvec(vectors).as_matrix():
            turn = matrix @ turn
        now, total = edges[-1], Rotation.from_matrix(turn) * total
    return total, now


def test_dirac2_senses_at_half_the_frequency_with_the_same_field():
    old, new = (sense(load(name).timed("25 ns", 0)) for name in ("droid-60", "dirac2"))
    assert (old.resonance_hz, new.resonance_hz) == pytest.approx((20e6, 10e6))
    for sensing in (old, new):
        assert sensing.field == pytest.approx([2 / (3 * np.pi)] * 3)
        assert sensing.strength == pytest.approx(0.3676, abs=1e-4)
    assert sense(load("dirac2")).resonance_hz == pytest.approx(1 / (4 * 45e-9))


@pytest.mark.parametrize("t90", [0, "10 ns"])
@pytest.mark.parametrize("name", ["droid-60", "dirac2", "droid-r2d2"])
def test_a_spin_in_a_real_ac_field_turns_as_predicted(name, t90):
    sensing = sense(load(name).timed("25 ns", t90), cycles=2)
    turn, time = rotation_in_ac_field(sensing, 1e3)
    per_field = 2 * np.pi * 1e3 * time
    assert turn.as_rotvec() / per_field == pytest.approx(sensing.field, abs=5e-4)
    signal = turn.apply(sensing.preparation) @ sensing.readout
    assert signal == pytest.approx(np.sin(per_field * sensing.strength), rel=2e-3)


def test_xy8_has_the_textbook_lines():
    sensing = sense(load("xy8").timed("25 ns", 0), cycles=1000)
    assert sensing.field == pytest.approx((0, 0, 2 / np.pi))
    assert sensing.width_hz == pytest.approx(0.8859 / (1000 * 200e-9), rel=1e-3)
    for line, odd in zip(sensing.harmonics, range(3, 17, 2), strict=True):
        assert (line.frequency_hz, line.strength) == pytest.approx((odd * 20e6, 2 / np.pi / odd))


def test_response_matches_quadrature(random_timed, sliced_frame):
    lengths, frames = sliced_frame(random_timed, 5)
    times, hertz = np.cumsum(lengths) - lengths / 2, np.array([0, 1.3e6, -7e6, 1 / 44e-9, 6e7])
    expected = np.exp(2j * np.pi * np.outer(hertz, times)) * lengths @ frames / lengths.sum()
    np.testing.assert_allclose(ac_response(random_timed, hertz, cycles=5), expected, atol=3e-5)


@pytest.mark.parametrize("count", [9, 300])
def test_no_line_is_stronger_than_the_resonance(random_walk, count):
    timed = random_walk(count, count).timed()
    lines = np.arange(1, 4 * count * timed.period_cycles) / float(timed.period)
    assert sense(timed).strength == pytest.approx(strength(ac_response(timed, lines)).max())


def test_a_sequence_without_a_period_still_resonates():
    sensing = sense(Sequence.from_pulses("tau 171.2345@0").timed("100 ns", 0), cycles=10**6)
    assert sensing.resonance_hz == pytest.approx(171.2345 / 360 / 100e-9)
    assert sensing.strength == pytest.approx(np.sinc(171.2345 / 360) / 2, rel=1e-4)


def test_a_billion_cycles_cost_no_more():
    few, many = (sense(load("dirac2"), cycles=cycles) for cycles in (1000, 10**9))
    assert many.field == pytest.approx(few.field)
    assert many.width_hz * 1e6 == pytest.approx(few.width_hz, rel=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_filter_function_agrees_with_the_filter_functions_package():
    import filter_functions as ff

    timed, hertz = load("droid-r2d2").timed(), np.linspace(1e5, 3e7, 60)
    lengths = np.array(timed.durations, dtype=float) * 1e6
    rates = np.array([drive_of(step) for step in timed.sequence.steps]) / lengths[:, None]
    x, y, z = (pauli / 2 for pauli in ff.util.paulis[1:])
    cycle = ff.PulseSequence(
        [[x, rates[:, 0]], [y, rates[:, 1]]], [[z, np.ones(len(lengths))]], lengths
    )
    omega = 2 * np.pi * hertz / 1e6
    cycle.cache_filter_function(omega)
    theirs = ff.concatenate_periodic(cycle, 7).get_filter_function(omega)[0, 0].real
    # Their basis is σ/√2, which halves it.
    ours = filter_function(timed, hertz, cycles=7) * 1e12 / 2
    np.testing.assert_allclose(ours, theirs, atol=1e-9 * theirs.max())


def test_tuning_solves_for_tau_exactly():
    assert tune(load("xy8"), "2 MHz").tau == Fraction(230, 10**9)
    sensing = sense(xxz(load("dirac2"), 0.25), frequency="1 MHz")
    assert (sensing.resonance_hz, sensing.timed.tau) == (1e6, Fraction(230, 10**9))
    assert achieved_lambda(sensing.timed) == Fraction(1, 4)


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda: tune(load("xy8"), "30 MHz"), "limit is 25 MHz"),
        (lambda: tune(load("xy8"), "1 mHz"), "over the limit"),
        (lambda: tune(load("xy8"), 0), "above 0 Hz"),
        (lambda: tune(Sequence.from_pulses("360@0"), 1e6), "no gaps"),
        (lambda: sense(Sequence.from_pulses("tau")), "no AC resonance"),
        (lambda: sense(load("xy8"), cycles=0), "1 or more"),
        (lambda: ac_response(load("xy8"), [np.nan]), "finite"),
        (lambda: ac_response(load("xy8"), "fast"), "a finite number with a unit"),
    ],
)
def test_refusals(work, words):
    with pytest.raises(InputError, match=words):
        work()


def test_the_simulator_senses_the_predicted_field():
    sensing = sense(load("dirac2"), cycles=40)
    signal = {"amplitude": "500 nT", "frequency": sensing.resonance_hz, "phase": sensing.phase_deg}
    dynamics = simulate(sensing.timed, {"fields": [0], "signal": signal}, [40])
    angle = 2 * np.pi * GYROMAGNETIC_RATIO * 5e-7 * sensing.strength * 40 * 2.16e-6
    # A turn about (1, 1, 1) leaves a third of each axis alone.
    for values in dynamics.polarization.values():
        assert values[0] == pytest.approx(1 / 3 + 2 / 3 * np.cos(angle), abs=2e-3)


def test_frequencies_may_be_text():
    assert filter_function("xy8", "11 MHz") == filter_function("xy8", 11e6)
    assert np.array_equal(ac_response("xy8", ["1 MHz", "2kHz"]), ac_response("xy8", [1e6, 2e3]))
    with pytest.raises(InputError, match="milli or mega"):
        filter_function("xy8", ["1 mhz"])


def test_sense_takes_every_target(cli):
    words = ("--frequency", "1MHz", "--xyz", "0.5,0.3,0.2", "--keep-disorder", "0.1", "--json")
    found = cli("sense", "dirac2", *words).json
    assert found["resonance_hz"] == pytest.approx(1e6)
    assert found["static_field"] == pytest.approx([0, 0, 0.1], abs=1e-9)
