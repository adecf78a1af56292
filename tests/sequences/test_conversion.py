import itertools
import tomllib
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from nvpulse.errors import InputError
from nvpulse.sequences import Frame, Gap, Sequence, Shape, library, load
from nvpulse.theory import check

PUBLISHED = tomllib.loads(Path(__file__).with_name("published_pulses.toml").read_text("utf-8"))
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ORDER_0 = ("disorder", "ising", "parity", "chirality")


def unitary(pulse):
    angle, phase = np.radians([float(pulse.angle), float(pulse.phase)])
    return expm(-0.5j * angle * (np.cos(phase) * PAULI[0] + np.sin(phase) * PAULI[1]))


def toggled_sz(steps):
    """U†·Sz·U in each gap, from 2×2 matrices."""
    u, frames = np.eye(2), []
    for step in steps:
        if isinstance(step, Gap):
            frames.append(np.einsum("aij,ji->a", PAULI, u.conj().T @ PAULI[2] @ u).real / 2)
        else:
            u = unitary(step) @ u
    return np.array(frames)


@st.composite
def frame_walks(draw):
    """Closed walks from any frame, in which neighbours are never opposite."""
    lengths = st.sampled_from([Fraction(0), Fraction(1), Fraction(1), Fraction(2), Fraction(1, 3)])
    signs = st.sampled_from([1, -1])
    frames = [Frame(draw(st.integers(0, 2)), draw(signs))]
    for _ in range(draw(st.integers(1, 25))):
        axis = (frames[-1].axis + draw(st.integers(1, 2))) % 3
        frames.append(Frame(axis, draw(signs), draw(lengths)))
    if frames[-1].axis == frames[0].axis:
        frames.append(Frame((frames[0].axis + 1) % 3, draw(signs), draw(lengths)))
    return tuple(frames)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_library_plays_the_published_pulses(name):
    sequence = load(name)
    assert sequence == Sequence.from_pulses(PUBLISHED[name])
    if name != "kdd":
        assert sequence.to_pulse_text().split() == PUBLISHED[name].split()
        assert Sequence.from_pulses(PUBLISHED[name]).frames == sequence.frames
        assert Sequence.from_matrix(sequence.to_matrix()) == sequence


def test_every_library_sequence_says_where_it_is_from():
    sequences = library()
    assert {"hahn-echo", "cpmg", "xy4", *PUBLISHED} <= set(sequences)
    assert all(each.source and each.provenance and each.claims for each in sequences.values())


@given(frame_walks())
def test_frame_walks_convert_exactly_both_ways(frames):
    sequence = Sequence.from_frames(frames)
    assert sequence.frames == frames
    assert Sequence.from_frames(sequence.to_frame_text()) == sequence
    assert Sequence.from_pulses(sequence.to_pulse_text()).steps == sequence.steps
    assert {pulse.angle for pulse in sequence.pulses} <= {90, 180}
    in_own_axes = toggled_sz(sequence.steps) @ sequence.rotation_after(0)
    np.testing.assert_allclose(in_own_axes, [f.direction for f in frames if f.length], atol=1e-12)


@pytest.mark.parametrize("pulses", ["tau 60@0 tau 90@35", "tau 180@+x tau", PUBLISHED["kdd"]])
def test_the_net_rotation_is_that_of_the_spin_operators(pulses):
    sequence, u = Sequence.from_pulses(pulses), np.eye(2)
    for pulse in sequence.pulses * 3:
        u = unitary(pulse) @ u
    expected = np.einsum("aij,jk,bkl,li->ab", PAULI, u, PAULI, u.conj().T).real / 2
    np.testing.assert_allclose(sequence.rotation_after(3), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("pulses", "period"),
    [("tau 180@+x tau", 2), ("tau 90@+x tau 90@+y", 3), ("tau 60@0", 6), ("tau 60@0 90@35", None)],
)
def test_period(pulses, period):
    assert Sequence.from_pulses(pulses).cycles_per_period == period


def test_a_droid_r2d2_cycle_is_half_a_turn_about_z():
    assert load("droid-r2d2").net_rotation.tolist() == np.diag([-1, -1, 1]).tolist()
    assert load("droid-r2d2").timed().period == Fraction(4320, 10**9)


def test_frames_cover_as_many_cycles_as_it_takes_to_return():
    echo = load("hahn-echo")
    assert Sequence.from_frames(echo.frames).steps == echo.steps * 2


def test_the_papers_echo_matrix_gets_intermediate_frames_and_says_so():
    echo = Sequence.from_matrix([[0, 0], [0, 0], [1, -1], [1, 1]])
    assert [pulse.angle for pulse in echo.pulses] == [180, 180]
    assert "after frame 1" in echo.notes[0]
    rules = check(echo).rules
    assert max(rules[name].finite for name in ("disorder", "parity", "chirality")) < 1e-9


@pytest.mark.parametrize("name", ["droid-60", "dirac2", "droid-24", "xy8"])
def test_chosen_frames_serve_the_finite_rules_as_well_as_the_published_ones(name):
    frames = load(name).frames
    kept = [
        frame
        for before, frame, after in zip(
            frames[-1:] + frames, frames, frames[1:] + frames[:1], strict=False
        )
        if frame.length or before.axis != after.axis or before.sign == after.sign
    ]
    assert len(kept) < len(frames)
    chosen, published = check(Sequence.from_frames(kept)).rules, check(load(name)).rules
    for rule in ORDER_0:
        assert chosen[rule].finite <= published[rule].finite + 1e-9, rule


def test_no_other_choice_of_frames_leaves_less_disorder_and_chirality():
    def residual(text):
        rules = check(Sequence.from_frames(text)).rules
        return rules["disorder"].finite + rules["chirality"].finite

    around = {axis: [f"({s}{a})" for a in "xyz" if a != axis for s in "+-"] for axis in "xyz"}
    choices = itertools.product(around["z"], around["x"], around["y"])
    best = min(residual(f"+z {a} -z +x {b} -x +y {c} -y") for a, b, c in choices)
    assert residual("+z -z +x -x +y -y") == pytest.approx(best, abs=1e-9)


def test_a_pulse_train_with_other_phases_has_no_matrix():
    with pytest.raises(InputError, match="no frame matrix"):
        load("kdd").to_matrix()


def test_sequences_add_and_repeat():
    xy4 = load("xy4")
    assert xy4 + xy4 == 2 * xy4 != xy4
    assert hash(xy4 + xy4) == hash(xy4 * 2)


@pytest.mark.parametrize(
    ("shape", "envelope"),
    [
        (Shape("gaussian", 0.2), lambda u: np.exp(-((u - 0.5) ** 2) / 0.08)),
        (
            Shape("cosine", 0.2),
            lambda u: np.sin(np.pi / 2 * np.minimum(np.minimum(u, 1 - u) / 0.2, 1)) ** 2,
        ),
        (
            Shape("samples", samples=(1, 3, 0, 2)),
            lambda u: np.array([1, 3, 0, 2])[(4 * u).astype(int)],
        ),
    ],
)
def test_slices_are_the_integrals_of_the_envelope(shape, envelope):
    fine = envelope((np.arange(140_000) + 0.5) / 140_000)
    np.testing.assert_allclose(shape.slices(7), fine.reshape(7, -1).sum(1) / fine.sum(), atol=1e-9)
