"""Errors that depend on a pulse's phase, phase cycling, and waiving rules."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nvpulse as nv
from nvpulse.theory import phase_cycle

SMALL = 1e-7
# What each error adds to the drive of a pulse that is meant to be i + 1j·q.
ERRORS = {
    "gain": [lambda i, q: 1j * q],
    "skew": [lambda i, q: -q],
    "asymmetry": [lambda i, q: abs(i) / 2, lambda i, q: 1j * abs(q) / 2],
    "offset": [lambda i, q: 1, lambda i, q: 1j],
}


def left_over(sequence, in_pulses=lambda i, q: 0, in_gaps=0):
    """The largest component of the rotation that a period leaves, per unit of a small error."""
    timed, ideal, played = sequence.timed(), Rotation.identity(), Rotation.identity()
    for step, duration in list(timed.timed_steps()) * timed.period_cycles:
        if isinstance(step, nv.Pulse):
            axis, angle = np.exp(1j * np.radians(float(step.phase))), np.radians(float(step.angle))
            meant, extra = angle * axis, angle * in_pulses(axis.real, axis.imag)
        else:
            meant, extra = 0, in_gaps * float(duration / timed.period)
        turn = meant + SMALL * extra
        ideal = Rotation.from_rotvec([meant.real, meant.imag, 0]) * ideal
        played = Rotation.from_rotvec([turn.real, turn.imag, 0]) * played
    in_own_axes = (ideal.inv() * played).as_rotvec() @ sequence.rotation_after(0)
    return abs(in_own_axes).max() / SMALL


@pytest.mark.parametrize(
    "sequence",
    [
        *map(nv.load, ("droid-r2d2", "cpmg", "kdd", "wahuha", "xy4")),
        nv.Sequence.from_pulses("tau 50@20 tau*3 200@+y 70@250"),
        nv.Sequence.from_frames("+x +y*2 (+z) -y +z"),
    ],
    ids=repr,
)
def test_the_residuals_are_the_rotation_that_a_small_error_leaves(sequence):
    found = nv.check(sequence).phase_errors
    whole = sequence.timed().period_cycles * np.radians(
        float(sum(p.angle for p in sequence.pulses))
    )
    for name, ways in ERRORS.items():
        wanted = max(left_over(sequence, way) for way in ways) / whole
        assert found[name] == pytest.approx(wanted, abs=1e-6)
    leak = max(left_over(sequence, in_gaps=axis) for axis in (1, 1j))
    assert found["leak"] == pytest.approx(leak, abs=1e-6)


def test_they_are_reported_and_change_no_verdict(cli):
    done = cli("check", "dirac2", "--strict", "--json")
    assert done.status == 0
    assert len(done.json["rules"]) == 11
    assert max(done.json["phase_errors"].values()) > 0.01
    assert "never demanded" in cli("check", "dirac2").out


def test_a_phase_cycle_advances_whole_periods():
    original = nv.load("droid-r2d2")
    cycled = phase_cycle("droid-r2d2")
    phases = np.array([int(pulse.phase) for pulse in cycled.pulses]).reshape(4, 2, -1)
    first = np.array([int(pulse.phase) for pulse in original.pulses])
    assert ((phases - first) % 360 == np.array([0, 90, 180, 270])[:, None, None]).all()
    assert cycled.cycles_per_period == 1
    assert cycled.claims == original.claims
    assert nv.check(cycled).passed
    thirds = phase_cycle("xy4", 3).pulses
    assert thirds[4].phase - thirds[0].phase == 120


def test_a_phase_cycle_keeps_the_timing_and_refuses_to_lose_a_target():
    engineered = nv.timed("dirac2", tau="40 ns", lambda_=0.5)
    cycled = phase_cycle(engineered)
    assert (nv.achieved_lambda(cycled), cycled.period) == (Fraction(1, 2), 4 * engineered.period)
    assert (
        phase_cycle(nv.timed("xy4", tau="1 us", tau_from="centres")).sequence.tau_from == "centres"
    )
    with pytest.raises(nv.InputError, match="average away the target"):
        phase_cycle(nv.xyz("dirac2", (0.5, 0.3, 0.2)))
    with pytest.raises(nv.InputError, match="from 2 to 360"):
        phase_cycle("xy4", 1)


def test_a_claim_that_phase_cycling_breaks_is_dropped_with_a_note(cli):
    lopsided = nv.Sequence.from_frames("+z +y +z", claims=("disorder-disorder", "chirality"))
    assert nv.check(lopsided).passed
    nv.save(lopsided, "lopsided.toml")
    done = cli("phase-cycle", "lopsided.toml", "-o", "cycled.toml", "--json")
    assert "disorder-disorder" in done.json["notes"][-1]
    assert nv.load("cycled.toml").claims == ("chirality",)


def test_a_sequence_that_makes_no_claim_is_held_to_none(cli, tmp_path):
    pulses = 'pulses = "tau 180@y tau*2 180@y tau"\n'
    (tmp_path / "open.toml").write_text(pulses)
    (tmp_path / "none.toml").write_text(pulses + "claims = []")
    assert nv.check("open.toml").failures == ("ising", "chirality")
    assert "`claims = []`" in nv.check("open.toml").rules["ising"].problem
    assert cli("dry-run", "none.toml", "--tau", "1us", "--sample", "pair").status == 0
    for name, passed in (("open", False), ("none", True)):
        assert nv.check(nv.save(nv.load(f"{name}.toml"), "copy.toml")).passed == passed


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("xy8 --require ising", "leave it out of --require."),
        ("droid-r2d2 --strict", "leave out --strict."),
        ("false.toml", "take it out of `claims` in the sequence file, leaving `claims = []`."),
    ],
)
def test_a_failed_rule_says_how_to_waive_it(cli, tmp_path, words, advice):
    (tmp_path / "false.toml").write_text('frames = "+z +x"\nclaims = ["disorder"]')
    done = cli("check", *words.split(), "--json")
    assert done.status == 1
    assert set(done.json["waivers"].values()) == {f"To waive it, {advice}"}


def test_tuning_keeps_tau_between_centres():
    tuned = nv.tune(nv.timed("xy8", tau="100 ns", tau_from="centres"), "2 MHz")
    assert tuned.tau == Fraction(250, 10**9)
    assert tuned.durations == nv.timed("xy8", tau="250 ns", tau_from="centres").durations
