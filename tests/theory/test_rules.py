from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from nvpulse.errors import InputError
from nvpulse.files import builtin_files
from nvpulse.sequences import RULE_NAMES, Gap, Pulse, Sequence, Shape, load
from nvpulse.theory import check, table_one
from nvpulse.theory.checking import Readings
from nvpulse.theory.moments import Arc, closed_form, quadrature


def midpoint_sums(parts):
    return np.cumsum(parts, axis=0) - parts / 2


def brute_force(lengths, f):
    """Each rule but chirality, straight from its definition."""
    dt = (lengths / lengths.sum())[:, None]
    mixed, one = f * np.roll(f, 1, axis=1), np.ones((len(f), 1))
    others = 1 - np.eye(3)

    def wedge(a, b):
        return (a * dt).T @ midpoint_sums(b * dt) - midpoint_sums(a * dt).T @ (b * dt)

    before = midpoint_sums(f * dt)
    after = (f * dt).sum(axis=0) - before
    triple = np.cross(after, np.cross(f * dt, before)) + np.cross(before, np.cross(f * dt, after))
    components = {
        "disorder": (f * dt).sum(axis=0),
        "ising": (f**2 * dt).sum(axis=0) - 1 / 3,
        "parity": (mixed * dt).sum(axis=0),
        "disorder-disorder": wedge(f, f),
        "disorder-ising": wedge(f, f**2) * others,
        "ising-ising": wedge(f**2, f**2),
        "disorder-heisenberg": wedge(f, one),
        "ising-heisenberg": wedge(f**2, one),
        "cross-terms": wedge(mixed, np.hstack([f, f**2, mixed, one])),
        "disorder-2": triple.sum(axis=0),
    }
    return {name: np.abs(values).max() for name, values in components.items()}


@pytest.mark.parametrize("name", ["droid-r2d2", "dirac2", "droid-60", "xy8"])
def test_known_residuals(reference, name):
    report, known = check(load(name).timed("25 ns", "10 ns")).to_dict(), reference[name]
    assert report["cycles_per_period"] == known["cycles_per_period"]
    assert report["period_ns"] == known["period_ns"]
    assert tuple(report["rules"]) == RULE_NAMES
    for rule, values in known["rules"].items():
        found = [report["rules"][rule][reading] for reading in ("ideal", "finite", "best_start")]
        assert found == pytest.approx(values, rel=1e-3, abs=1e-12), rule


def test_random_sequences_match_quadrature(random_timed, sliced_frame):
    rules = check(random_timed).rules
    instant = random_timed.sequence.timed(random_timed.tau, 0)
    for reading, timed in (("finite", random_timed), ("ideal", instant)):
        for name, value in brute_force(*sliced_frame(timed, timed.period_cycles)).items():
            assert getattr(rules[name], reading) == pytest.approx(value, abs=5e-6), name


@pytest.mark.parametrize("seed", range(4))
def test_chirality_is_the_mean_cross_product(random_walk, seed):
    sequence = random_walk(seed)
    period = Sequence(sequence.steps * sequence.cycles_per_period)
    frames = np.array([frame.direction for frame in period.frames])
    crosses = np.cross(frames, np.roll(frames, -1, axis=0))
    expected = np.abs(crosses.sum(axis=0)).max() / np.abs(crosses).sum()
    assert check(sequence).rules["chirality"].finite == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(6))
def test_best_start_is_the_least_over_restarted_cycles(random_walk, seed):
    sequence = random_walk(seed)
    steps = []
    for step in sequence.steps:
        steps += [step] if isinstance(step, Gap) else [Pulse(90, step.phase)] * int(step.angle / 90)
    restarted = [check(Sequence(steps[k:] + steps[:k])).rules for k in range(len(steps))]
    for name, rule in check(sequence).rules.items():
        least = min(rules[name].finite for rules in restarted)
        assert rule.best_start == pytest.approx(least, abs=1e-12), name


@pytest.mark.parametrize("angle", [0, np.pi / 2])
def test_closed_forms_equal_quadrature(angle):
    exact, numeric = closed_form(angle), quadrature(Arc(angle))
    for depth in ("single", "double", "triple"):
        np.testing.assert_allclose(getattr(exact, depth), getattr(numeric, depth), atol=1e-12)


@pytest.mark.parametrize("kind", ["gaussian", "cosine"])
def test_symmetric_shapes_keep_exact_zeros(kind):
    rules = check(load("dirac2").timed(shape=Shape(kind, 0.1))).rules
    assert max(rule.finite for rule in rules.values() if rule.order == 0) < 1e-12


def test_long_sequences_carry_their_sums_across_slices(random_walk, sliced_frame):
    timed = random_walk(3, count=700).timed()
    rules = check(timed).rules
    for name, value in brute_force(*sliced_frame(timed, timed.period_cycles, 24)).items():
        assert rules[name].finite == pytest.approx(value, rel=0.02, abs=1e-7), name


@pytest.mark.parametrize("name", list(builtin_files("sequence")))
def test_library_claims_are_true(name):
    report = check(load(name))
    assert report.timed.sequence.claims
    assert report.passed


def test_which_rules_are_demanded():
    assert check(load("droid-r2d2")).passed
    assert check(load("droid-r2d2"), require="chirality").failures == ("chirality",)
    assert check(Sequence.from_frames("+z +y +x*2 +y +z")).failures == ("disorder",)
    assert check(load("dirac2"), strict=True).passed
    assert check(load("droid-60"), strict=True).failures == ("disorder-ising",)


def test_a_failure_names_axes_and_effect():
    rule = check(Sequence.from_frames("+z +y -z -y*2")).rules["disorder"]
    assert rule.axes == ("y",)
    assert "0.2, on y" in rule.problem
    assert "dephases" in rule.problem


def test_a_picosecond_in_one_gap_fails():
    timed = load("dirac2").timed()
    durations = (timed.durations[0] + Fraction(1, 10**12), *timed.durations[1:])
    assert "disorder" in check(replace(timed, durations=durations)).failures


def test_residuals_do_not_depend_on_the_unit_of_time():
    slow, fast = (check(load("droid-60").timed(25 * s, 10 * s)).rules for s in (1e-2, 1e-12))
    assert [r.finite for r in slow.values()] == pytest.approx([r.finite for r in fast.values()])


def test_a_start_off_z_keeps_the_axes_names():
    report = check(Sequence.from_frames("-x*3 +y -x -y").timed(t90=0))
    assert report.rules["disorder"].axes == ("x",)
    assert report.couplings == pytest.approx((-1 / 3, 1 / 3, 1))


def test_sequences_without_a_period_or_free_time_say_so():
    report = check(Sequence.from_pulses("tau 50@0 tau 70@33"))
    assert report.to_dict()["cycles_per_period"] is None
    assert "no period" in report.notes[0]
    report = check(Sequence.from_pulses("360@0"))
    assert report.rules["ising"].ideal == pytest.approx(1 / 3)
    assert "no free time" in report.notes[0]


@pytest.mark.parametrize("seed", range(5))
def test_table_one_adds_up_to_the_integrals(random_walk, seed):
    timed = random_walk(seed).timed("17 ns", "11 ns")
    table, wedge = table_one(timed), Readings(timed).finite.wedge
    blocks = {
        "Disorder-Disorder": wedge[:3, :3],
        "Disorder-Ising": wedge[:3, 3:6] * (1 - np.eye(3)),
        "Ising-Ising": wedge[3:6, 3:6],
    }
    for name, block in blocks.items():
        np.testing.assert_allclose(table[name].main + 2 * table[name].correction, block, atol=1e-14)
    np.testing.assert_allclose(2 * table["Disorder-Heisenberg"].main, wedge[:3, 9], atol=1e-14)
    np.testing.assert_allclose(2 * table["Ising-Heisenberg"].main, wedge[3:6, 9], atol=1e-14)


def test_the_second_order_short_form_needs_disorder_to_cancel():
    cancelled, left = (
        table_one(sequence.timed(t90=0))["2nd-Order Disorder"]
        for sequence in (load("cory-48"), Sequence.from_frames("+z*2 +y +x +z +y"))
    )
    assert np.abs(cancelled.main).max() > 1e-4
    assert np.abs(cancelled.correction).max() < 1e-15
    assert np.abs(left.correction).max() > 1e-3


def test_table_one_needs_frames():
    with pytest.raises(InputError, match="square pulses"):
        table_one(load("kdd"))
