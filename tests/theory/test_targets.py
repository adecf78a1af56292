from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from nvpulse.errors import InputError
from nvpulse.sequences import Gap, Sequence, Shape, load
from nvpulse.theory import (
    achieved_lambda,
    axis_shares,
    check,
    keep_disorder,
    kept_disorder,
    lambda_range,
    reachable_couplings,
    xxz,
    xyz,
)

NS = Fraction(1, 10**9)


@pytest.fixture
def r2d2():
    return load("droid-r2d2").timed("25 ns", "10 ns")


def gaps(timed):
    return {time / NS for step, time in timed.timed_steps() if isinstance(step, Gap)}


def test_xy_timing_is_exact(r2d2):
    timed = xxz(r2d2, 0.5)
    assert gaps(timed) == {Fraction("47.5"), Fraction("13.75")}
    assert timed.cycle_time == r2d2.cycle_time
    assert achieved_lambda(timed) == Fraction(1, 2)
    assert check(timed).passed
    assert check(timed).couplings == pytest.approx((0.5, 0.5, 0))
    assert check(timed, interaction="dipolar").couplings == pytest.approx((0.25, 0.25, -0.5))


def test_a_wrong_gap_misses_the_target(r2d2):
    uncounted = xxz(r2d2.sequence.timed("25 ns", 0), 0.5)
    steps = zip(r2d2.timed_steps(), uncounted.durations, strict=True)
    durations = tuple(ideal if isinstance(step, Gap) else time for (step, time), ideal in steps)
    assert "ising" in check(replace(r2d2, durations=durations, target=uncounted.target)).failures


def test_the_range_is_reached_and_can_be_left_again(r2d2):
    assert lambda_range(r2d2) == (Fraction(-5, 9), Fraction(10, 9))
    assert lambda_range(r2d2.sequence.timed(t90=0)) == (-1, 2)
    for end in lambda_range(r2d2):
        assert min(gaps(xxz(r2d2, end))) == 0
        assert xxz(xxz(r2d2, end), 0).durations == r2d2.durations


def test_an_unreachable_lambda_gives_range_and_remedy(r2d2):
    with pytest.raises(InputError) as refusal:
        xxz(r2d2, 1.4)
    for words in ("x and y gaps of −6.5 ns", "from −0.556 to 1.111", "tau= to 46.7 ns"):
        assert words in str(refusal.value)
    assert achieved_lambda(xxz(r2d2.sequence.timed("46.7 ns"), 1.4)) == Fraction(7, 5)


@pytest.mark.parametrize(
    ("sequence", "lam", "words"),
    [
        (load("droid-r2d2"), -1, "Only ideal pulses"),
        (load("droid-r2d2"), 2.5, "No τ or t90"),
        (load("xy8"), 0.5, "only on z"),
        (Sequence.from_pulses("90@0 90@90"), 0.5, "no gaps"),
        (Sequence.from_pulses("tau 90@0 90@90"), 0.5, "same gaps serve x, y and z"),
    ],
)
def test_other_refusals(sequence, lam, words):
    with pytest.raises(InputError, match=words):
        xxz(sequence, lam)


@pytest.mark.parametrize(
    "sequence",
    [
        load("wahuha"),
        load("cory-48"),
        load("yxx-24"),
        Sequence.from_frames("+z*2 +x -y +z -x"),
        Sequence.from_pulses("tau 80@0 tau 85@100 tau 85@280 tau 80@180"),
    ],
)
@pytest.mark.parametrize("shape", [Shape(), Shape("gaussian")])
def test_engineered_shares_match_quadrature(sequence, shape, sliced_frame):
    plain = sequence.timed("40 ns", "10 ns", shape=shape)
    timed = xxz(plain, 0.3)
    lengths, frames = sliced_frame(timed, timed.period_cycles, 100)
    shares = lengths @ frames**2 / lengths.sum()
    assert shares == pytest.approx([1.7 / 6, 1.7 / 6, 1.3 / 3], abs=1e-5)
    assert np.array(axis_shares(timed), dtype=float) == pytest.approx(shares, abs=1e-5)
    assert timed.cycle_time == plain.cycle_time
    assert check(timed).rules["ising"].holds


@pytest.mark.parametrize(
    ("interaction", "couplings"),
    [("nv", (0.5, 0.3, 0.2)), ("dipolar", (0.2, -0.3, 0.1)), ((2, 2, 1), (1.6, 1.7, 1.7))],
)
def test_xyz(r2d2, interaction, couplings):
    report = check(xyz(r2d2, couplings, interaction=interaction), interaction=interaction)
    assert report.passed
    assert report.couplings == pytest.approx(couplings)


def test_the_corners_of_the_region_are_its_limits(r2d2):
    corners = reachable_couplings(r2d2)
    assert len(corners) == 3
    for corner in corners:
        assert gaps(xyz(r2d2, corner)) == {0, 75}
        beyond = [g + (g - Fraction(1, 3)) / 1000 for g in corner]
        with pytest.raises(InputError, match="any mix of"):
            xyz(r2d2, beyond)


@pytest.mark.parametrize(
    ("couplings", "interaction", "words"),
    [
        ("1,1,0", "nv", "Try 1/2,1/2,0"),
        ("1,0", "nv", "three numbers"),
        ("1,0,0", "dipolr", "Did you mean 'dipolar'"),
        ("1,0,0", "1,2,3", "not secular"),
        ("1,1,1", "1,1,1", "Heisenberg"),
    ],
)
def test_impossible_couplings(r2d2, couplings, interaction, words):
    with pytest.raises(InputError, match=words):
        xyz(r2d2, couplings, interaction=interaction)


def test_kept_disorder(r2d2, sliced_frame):
    timed = keep_disorder(xxz(r2d2, 0.5), 0.1)
    assert timed == xxz(keep_disorder(r2d2, 0.1), 0.5)
    lengths, frames = sliced_frame(timed, 2, 50)
    assert lengths @ frames / lengths.sum() == pytest.approx([0, 0, 0.1], abs=1e-9)
    assert (kept_disorder(timed), achieved_lambda(timed)) == (Fraction(1, 10), Fraction(1, 2))
    assert check(timed).passed
    assert check(replace(timed, kept_disorder=Fraction(1, 9))).failures == ("disorder",)
    with pytest.raises(InputError, match=r"from -0\.1852 to 0\.1852"):
        keep_disorder(r2d2, 0.3)
    with pytest.raises(InputError, match="in every cycle"):
        keep_disorder(load("hahn-echo"), 0.1)
