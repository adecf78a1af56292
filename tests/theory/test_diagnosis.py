import numpy as np
import pytest

from nvpulse.design.diagnosis import diagnose, paper_comparisons, sample_scales
from nvpulse.design.diagnosis.origins import named_terms
from nvpulse.errors import InputError
from nvpulse.sequences import load
from nvpulse.theory import check, explain, keep_disorder, xxz

WEAK_PAIR = {"fields": ["400 kHz", "0 Hz"], "couplings": [[0, 1, "35 kHz"]]}


def test_droid_60_is_limited_by_disorder_times_heisenberg():
    diagnosis = diagnose(load("droid-60").timed(t90=0), WEAK_PAIR)
    largest = diagnosis.largest_errors[:6]
    assert {error.pauli for error in largest} == {"XY", "YX", "YZ", "ZY", "ZX", "XZ"}
    for error in largest:
        assert error.origin == "first order, disorder × Heisenberg"
        assert (error.disorder_power, error.coupling_power) == pytest.approx((1, 1), abs=0.01)
    assert not diagnosis.warnings


def test_typical_errors_have_the_size_of_exact_ones():
    timed = load("droid-60").timed(t90=0)
    typical = explain(check(timed), scales=sample_scales(WEAK_PAIR)).typical_errors[0]
    # A Pauli product is four times a product of spin operators.
    exact = 4 * abs(diagnose(timed, WEAK_PAIR).largest_errors[0].error_hz)
    assert typical.finite_hz == pytest.approx(exact, rel=0.01)


def test_rotation_error_is_named():
    spin = {"fields": ["0 Hz"], "rotation_error": 0.001}
    error = diagnose(load("droid-r2d2"), spin).largest_errors[0]
    assert (error.pauli, error.origin) == ("Z", "zeroth order, rotation error")
    # Two of the 96 quarter turns of each 2.16 µs are unmatched.
    assert abs(error.error_hz) == pytest.approx(0.001 * 0.5 / 2.16e-6 / 2, rel=0.01)


def test_named_terms_add_up_to_the_magnus_terms():
    diagnosis = diagnose(load("droid-24"), "trio")
    terms = named_terms(diagnosis.timed, diagnosis.cluster).values()
    for pauli, target in diagnosis.target.items():
        expected = sum(order[pauli] for order in diagnosis.magnus) - target
        assert sum(term[pauli] for term in terms) == pytest.approx(expected, abs=1e-5)


def test_the_target_follows_the_engineering():
    timed = keep_disorder(xxz(load("dirac2"), 0.5), 0.05)
    diagnosis = diagnose(timed, WEAK_PAIR)
    target = {pauli: size for pauli, size in diagnosis.target.items() if abs(size) > 1e-6}
    assert target == pytest.approx({"XX": 4375, "YY": 4375, "ZI": 10_000})
    assert diagnosis.magnus[0] == pytest.approx(diagnosis.target, abs=1e-6)


def test_a_folded_logarithm_is_flagged_even_when_it_looks_small():
    # WAHUHA keeps 1/√3 of the field, which here turns the spin twice in each period.
    spin = {"fields": [2 * 3**0.5 / 150e-9]}
    warnings = diagnose(load("wahuha").timed("25 ns", 0), spin).warnings
    assert any("branch" in warning for warning in warnings)


def test_poor_convergence_is_flagged():
    (warning,) = diagnose(load("droid-r2d2"), "pair").warnings
    assert "convergence" in warning


def test_a_perfect_echo_has_no_errors():
    diagnosis = diagnose(load("xy8").timed(t90=0), {"fields": ["1 MHz"]})
    assert diagnosis.largest_errors == diagnosis.warnings == ()


def test_ensembles():
    typical = diagnose(load("xy4"), "dense-nv").cluster
    assert typical.fields == (4e6, 0)
    assert typical.couplings[0][2] == pytest.approx(35e3, rel=0.01)
    assert len(diagnose(load("hahn-echo"), "dense-nv", spins=4).exact) == 255
    with pytest.raises(InputError, match="1 to 4 spins"):
        diagnose(load("xy4"), "dense-nv", spins=5)
    with pytest.raises(InputError, match="cluster of 2"):
        diagnose(load("xy4"), "pair", spins=3)


def test_the_papers_comparisons(reference):
    old_ideal, new_ideal, old, new = paper_comparisons().curves
    for curves in (old, new):
        assert curves.errors["XZ"] == pytest.approx(
            reference[curves.sequence]["exact"]["XZ"], abs=0.01
        )
    slopes = np.divide(old_ideal.xz_by_coupling[1:], old_ideal.coupling_hz[1:])
    assert slopes == pytest.approx(slopes[0], rel=1e-3)
    assert np.abs(new_ideal.xz_by_lambda).max() < 0.1
    for errors in ("xz_by_disorder", "xz_by_coupling", "xz_by_lambda", "yi_by_lambda"):
        assert np.abs(getattr(old, errors)).max() > 20 * np.abs(getattr(new, errors)).max()
