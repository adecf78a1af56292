"""The robust- sequences, on draws and benches that their searches never met.

These have few draws, so they ask for less than benchmarks/robust.py finds.
"""

import shlex

import pytest

import nvpulse as nv
from nvpulse.design.comparing.typical import XXZ_LAMBDAS, typical_t80, typical_xxz_error
from nvpulse.design.searching.known import to_walk
from nvpulse.simulators.spins.numerics import Numerics
from nvpulse.simulators.spins.pulse_errors import TYPICAL


@pytest.mark.parametrize("kind", ["dense", "dilute", "sense", "xxz"])
def test_each_is_short_meets_its_claims_and_has_a_repeatable_command(kind):
    sequence = nv.load(f"robust-{kind}")
    assert len(to_walk(sequence)) <= 2 * 192
    assert nv.check(sequence).passed
    assert "simulation only" in sequence.source
    words = shlex.split(sequence.provenance.partition("nvpulse ")[2])
    assert "--rounds" in words
    assert "--time" not in words
    assert words[words.index("--errors") + 1] == "typical"


@pytest.mark.parametrize(
    ("name", "sample", "rival", "lead"),
    [
        ("robust-dense", "dense-nv", "droid-r2d2", 3),
        ("robust-dilute", "dilute-nv", "droid-r2d2", 15),
        ("robust-sense", "dense-nv", "dirac2", 3),
    ],
)
def test_they_outlast_the_published_ones_on_typical_benches(name, sample, rival, lead):
    loaded, numerics = nv.load_sample(sample), Numerics(seed=11, draws=300)
    ours, theirs = (
        typical_t80(nv.load(each).timed(loaded.tau, loaded.t90), loaded, TYPICAL, numerics, 9).value
        for each in (name, rival)
    )
    assert ours > lead * theirs


def test_robust_sense_keeps_nearly_the_field_of_dirac2():
    assert nv.sense("robust-sense").strength > 0.9 * nv.sense("dirac2").strength


def test_robust_xxz_comes_closer_to_the_target_than_droid_r2d2():
    sample, numerics = nv.load_sample("dense-nv"), Numerics(seed=11, draws=200)
    ours, theirs = (
        typical_xxz_error(
            [nv.xxz(name, v) for v in XXZ_LAMBDAS], sample, TYPICAL, numerics, 5
        ).value
        for name in ("robust-xxz", "droid-r2d2")
    )
    assert ours < 0.6 * theirs
