import json

import numpy as np
import pytest

from nvpulse.errors import InputError
from nvpulse.files import builtin_files
from nvpulse.simulators.spins import load_sample
from nvpulse.simulators.spins.draws import Selection
from nvpulse.simulators.spins.smoothing import smooth_draw

DENSE = load_sample("dense-nv")


@pytest.mark.parametrize("name", builtin_files("sample"))
def test_a_sample_survives_json(name):
    sample = load_sample(name)
    assert load_sample(json.loads(json.dumps(sample.to_dict()))) == sample
    assert sample.name == name


def test_replace_checks_and_leaves_the_original():
    changed = DENSE.replace(disorder="1 MHz", detuning=np.float64(2e5), spins=np.int64(3))
    assert (changed.disorder, changed.detuning, changed.spins, DENSE.disorder) == (1e6, 2e5, 3, 4e6)
    with pytest.raises(InputError, match="Did you mean 'disorder'"):
        DENSE.replace(disordr=1e6)


def test_the_dense_sample_has_the_coupling_of_the_paper():
    assert DENSE.typical_coupling == pytest.approx(35e3, rel=0.01)
    assert DENSE.typical_disorder == 4e6


def test_a_draw_depends_on_its_index_and_seed_alone():
    sample = load_sample("realistic-nv")
    many, some = sample.draw(range(40), seed=3), sample.draw(range(17, 30, 4), seed=3)
    for name in ("fields", "couplings", "rotation_errors"):
        assert np.array_equal(getattr(many, name)[17:30:4], getattr(some, name))
        assert np.array_equal(getattr(many, name)[9], getattr(sample.draw(9, seed=3), name)[0])
        assert not np.array_equal(getattr(many, name), getattr(sample.draw(range(40)), name))


def test_couplings_are_those_of_uniform_points_in_a_cube():
    side = (4 / (3.8 * 1.76e-4)) ** (1 / 3)
    apart = np.subtract(*np.random.default_rng(1).random((2, 20_000, 3))) * side
    distance = np.linalg.norm(apart, axis=1)
    expected = 52e6 * (3 * (apart[:, 2] / distance) ** 2 - 1) / distance**3
    found, shares = DENSE.draw(range(20_000)).couplings[:, 1, 3], [0.1, 0.3, 0.8, 0.9]
    assert np.quantile(found, shares) == pytest.approx(np.quantile(expected, shares), rel=0.1)


def test_a_thin_layer_is_two_dimensional():
    def couplings(tilt, spins):
        layer = DENSE.replace(density=3000, layer={"thickness": "0.001 nm", "tilt": tilt})
        return layer.draw(range(2000), spins=spins).couplings[:, 0, 1]

    # Across the NV axis, 3cos²θ − 1 is −1, and distances grow with the root of the number.
    assert np.all(couplings(0, 4) < 0)
    assert np.median(couplings(0, 4)) / np.median(couplings(0, 16)) == pytest.approx(8, rel=0.2)
    # In a (100) layer it is cos 2φ, of either sign as often.
    assert np.mean(couplings(54.7356, 4) > 0) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "either fields"),
        ('density = "1 ppm"\nfields = ["0 Hz"]', "not both"),
        ("density = 3.8", "density.*no unit"),
        ('density = "-1 ppm"', "density.*out of range"),
        ('density = "1 ppm"\ndisorder = "-4 MHz"', "disorder.*out of range"),
        ('density = "1 ppm"\nt1 = "0 s"', "t1.*out of range"),
        ('density = "1 ppm"\ninteraction = "dipole"', "Did you mean 'dipolar'"),
        ('density = "1 ppm"\ninteraction = [1, nan, 1]', "gx, gy, gz"),
        ('density = "1 ppm"\nrotation_error = 5', "rotation_error"),
        ('density = "1 ppm"\ncouplings = [[0, 1, "1 kHz"]]', "draws its couplings"),
        ('density = "1 ppm"\n[bath]\nstrength = "1 kHz"', "correlation_time"),
        ('fields = ["1 MHz", "0 Hz"]\ncouplings = [[1, 2, "1 kHz"]]', "item 1.*from 0 to 1"),
        ('fields = ["1 MHz", "0 Hz"]\ncouplings = [[0, 1, "1 Hz"], [1, 0, "2 Hz"]]', "2.*again"),
        ('density = "1 ppm"\nt1_exponent = 0.5', "describe a T1"),
        ('density = "1 ppm"\nt1 = "1 ms"\nt2_over_t1 = 3', "t2_over_t1"),
        ('density = "1 ppm"\nnitrogen = 14', "nitrogen.*no unit"),
        (
            'density = "1 ppm"\nnitrogen = "1 ppm"\n'
            'bath = {strength = "1 kHz", correlation_time = "1 us"}',
            "bath of its own",
        ),
        ('density = "1 ppm"\nresonances = [{detuning = "1 MHz", weight = 0}]', "weight"),
        ('fields = ["1 MHz"]\nspins = 3', "Remove spins"),
        ('fields = ["1 MHz"]\n[layer]\nthickness = "1 nm"', "no positions"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, text, message):
    path = tmp_path / "mine.toml"
    path.write_text(f"format = 1\n{text}", encoding="utf-8")
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        load_sample(path)


def test_a_name_takes_any_letter_case(tmp_path):
    (tmp_path / "file.toml").write_text('Name = "mine"\nFields = ["1 MHz"]', encoding="utf-8")
    assert load_sample(tmp_path / "file.toml").name == "mine"


@pytest.mark.parametrize("hyperfine", ["none", "14N"])
def test_smoothed_draws_follow_the_line_whatever_the_chunks(hyperfine):
    sample = DENSE.replace(detuning="3 MHz", hyperfine=hyperfine)
    cubes, times = Selection("isolated", 4, 0), np.linspace(0, 200e-9, 21)
    drawn = smooth_draw(sample, cubes, 201, range(201))
    found = np.exp(2j * np.pi * np.outer(times, drawn.fields)).mean(axis=1)
    beats = np.cos(2 * np.pi * np.outer(times, sample.hyperfine_lines)).mean(axis=1)
    fringe = beats * np.exp(2j * np.pi * 3e6 * times - (2 * np.pi * 4e6 * times) ** 2 / 2)
    assert abs(found - fringe).max() < 0.005  # random draws miss it by 1/√804
    assert drawn.rotation_errors.mean() == pytest.approx(sample.rotation_error)
    assert drawn.rotation_errors.std() == pytest.approx(sample.rotation_error_spread)
    assert np.array_equal(drawn.couplings, sample.draw(range(201)).couplings)
    assert np.array_equal(
        smooth_draw(sample, cubes, 201, range(50, 60)).fields, drawn.fields[50:60]
    )


@pytest.mark.parametrize("size", [1, 4])
def test_smoothed_probes_have_a_line_of_their_own_that_the_drive_does_not_follow(size):
    drawn = smooth_draw(DENSE, Selection("probe", size, 0), 200, range(200))
    fields, strengths = drawn.fields[:, 0], np.abs(drawn.couplings[:, 0]).sum(axis=1)
    assert (fields.mean(), fields.std()) == pytest.approx((0, 4e6), abs=1)
    # Random pairing leaves correlations of 1/√200 = 0.07.
    for other in (drawn.rotation_errors, strengths.argsort().argsort())[:size]:
        assert abs(np.corrcoef(fields.argsort().argsort(), other)[0, 1]) < 0.03


def test_each_resonance_has_its_weight_its_hyperfine_lines_and_its_drive():
    resonances = [{"detuning": "-40 MHz", "weight": 3, "drive": 0.5}, {"detuning": "25 MHz"}]
    sample = load_sample({"fields": [0], "hyperfine": "15N", "resonances": resonances})
    drawn = sample.replace(rotation_error=0.1).draw(range(16))
    lines, counts = np.unique(drawn.fields, return_counts=True)
    assert lines == pytest.approx([-41.515e6, -38.485e6, 23.485e6, 26.515e6])
    assert counts.tolist() == [6, 6, 2, 2]
    assert 1 + drawn.rotation_errors == pytest.approx(np.where(drawn.fields[:, 0] < 0, 0.55, 1.1))
    assert load_sample(json.loads(json.dumps(sample.to_dict()))) == sample
