from dataclasses import replace

import pytest

from nvpulse.errors import InputError
from nvpulse.sequences import Sequence, load
from nvpulse.theory import Scales, check, explain
from nvpulse.theory.explaining import running_sums


def found(sequence):
    return {motif.name for motif in explain(check(sequence)).motifs if motif.found}


def test_motifs():
    every = {"fast echoes", "block symmetrisation", "dipole cancellation", "row balance"}
    assert found(load("droid-r2d2")) == every
    assert found(load("droid-60")) == every - {"dipole cancellation"}
    assert found(load("wahuha")) == every - {"fast echoes"}
    assert found(load("xy8")) == every - {"block symmetrisation"}
    assert found(Sequence.from_frames("+z -z +x -x +y -y")) == {"fast echoes"}


def test_an_echo_may_straddle_the_end_of_the_cycle():
    sequence = load("droid-60")
    assert "fast echoes" in found(Sequence(sequence.steps[2:] + sequence.steps[:2]))


def test_blocks():
    blocks = explain(check(load("dirac2"))).blocks
    assert blocks["disorder"] == tuple((k, k + 2) for k in range(1, 96, 4))
    assert blocks["all terms"] == tuple((k, k + 10) for k in range(1, 96, 12))
    assert explain(check(load("wahuha"))).blocks["disorder"] == ()


def test_a_stretched_frame_is_pointed_out():
    frames = list(load("dirac2").frames)
    frames[28] = replace(frames[28], length=1.5)
    (culprit,) = explain(check(Sequence.from_frames(frames))).culprits["disorder"]
    assert culprit.axes == "y"
    # Frame 29 is too long; just as truly, the echo that would cancel it is too short.
    assert culprit.frames[0] == (29, 29)


def test_a_reversed_echo_is_traced_to_its_axis():
    frames = list(load("dirac2").frames)
    frames[12], frames[14] = frames[14], frames[12]
    report = check(Sequence.from_frames(frames), require="disorder-heisenberg")
    (culprit,) = explain(report).culprits["disorder-heisenberg"]
    assert (culprit.axes, len(culprit.frames)) == ("z", 2)
    for first, last in culprit.frames:
        assert (frames[first - 1].label, frames[last - 1].label) == ("+z", "-z")


def test_every_echo_of_droid_60_adds_to_its_dipole():
    culprits = explain(check(load("droid-60"))).culprits["disorder-heisenberg"]
    assert [len(culprit.frames) for culprit in culprits] == [8, 8, 8]


def test_running_sums_end_at_the_finite_reading(random_timed):
    report = check(random_timed, strict=True)
    for name in ("ising", "chirality", "disorder-ising", "disorder-2"):
        times, sums = running_sums(report, name)
        assert times[-1] == pytest.approx(float(random_timed.period))
        ends = max(abs(values[-1]) for values in sums.values())
        assert ends == pytest.approx(report.rules[name].finite, abs=1e-12)
    assert set(explain(report).culprits) >= set(report.failures)


def test_what_matters_depends_on_the_sample():
    report = check(load("droid-r2d2"))
    first = [
        explain(report, scales=scales).typical_errors[0].rule
        for scales in (Scales(4e6, 35e3), Scales(0.5e6, 1e3, 0.01))
    ]
    assert first == ["disorder-heisenberg", "chirality"]


def test_explain_takes_a_sequence_as_check_does():
    assert explain("droid-60").to_dict() == explain(check("droid-60")).to_dict()
    with pytest.raises(InputError, match="sample_scales"):
        explain("droid-60", scales="dense-nv")
