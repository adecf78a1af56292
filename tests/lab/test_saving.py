from datetime import datetime

import pytest

from nvpulse.drivers import load_bench
from nvpulse.drivers.calibration import (
    Origin,
    calibration_errors,
    calibration_warnings,
    save_calibration,
)
from nvpulse.errors import InputError

EMULATED, MEASURED = Origin("rabi", 3, "runs/lab.db"), Origin("rabi", 4, "lab.db", hardware=True)


def save(path, origin, **values):
    values = {key.replace("__", "."): value for key, value in values.items()}
    errors = {key: abs(value) / 1000 for key, value in values.items()}
    return save_calibration(load_bench(path), values, errors=errors, origin=origin)


def test_a_save_shows_old_and_new_keeps_the_file_and_records_its_origin(own_bench):
    path = own_bench()
    before = path.read_bytes()
    saved = save(path, MEASURED, t90=9.5e-9, mixer__offset_i=-1.25e-3)
    assert "calibration.t90: 10 ns → 9.5 ns" in str(saved)
    assert "calibration.mixer.offset_i: 0 mV → -1.25 mV" in str(saved)
    assert saved.backup.read_bytes() == before
    bench = load_bench(path)
    origin = bench.settings.calibration.measured["t90"]
    assert (origin.protocol, origin.run, origin.db, origin.hardware) == ("rabi", 4, "lab.db", True)
    assert datetime.fromisoformat(origin.date).tzinfo
    assert calibration_errors(bench) == {"t90": 9.5e-12, "mixer.offset_i": 1.25e-6}
    assert not calibration_warnings(bench)


def test_other_lines_are_saved_as_a_list(own_bench):
    saved = save_calibration(load_bench(path := own_bench()), {"other_lines": [2.8e9, 2.9405e9]})
    assert "other_lines: [] → [2.8 GHz, 2.9405 GHz]" in str(saved)
    assert load_bench(path).settings.calibration.other_lines == (2.8e9, 2.9405e9)


def test_an_emulated_value_never_replaces_a_measured_one(own_bench, cli, tmp_path):
    save(path := own_bench(), MEASURED, t90=9.5e-9)
    before = path.read_bytes()
    with pytest.raises(InputError, match="never replace measured"):
        save(path, EMULATED, resonance=2.9e9)
    outcome = cli("run", "rabi", "--bench", path, "--save")
    assert outcome.status == 2 and "Add --hardware" in outcome.err
    assert path.read_bytes() == before and not (tmp_path / "nvpulse.db").exists()


def test_emulated_values_warn_until_they_are_measured_or_typed(own_bench):
    save(path := own_bench(), EMULATED, t90=9.5e-9, resonance=2.9e9)
    assert "diamond: t90, resonance." in calibration_warnings(load_bench(path))[0]
    save(path, MEASURED, t90=9.6e-9)
    assert "diamond: resonance." in calibration_warnings(load_bench(path))[0]
    path.write_text(path.read_text("utf-8").replace("2.9 GHz", "2.91 GHz"), "utf-8")
    assert not calibration_warnings(load_bench(path))
    assert list(calibration_errors(load_bench(path))) == ["t90"]


def test_the_simulated_truth_is_pinned_once_and_released_on_hardware(own_bench):
    old = load_bench(path := own_bench()).settings
    values = {"t90": 9e-9, "mixer__gain": 1.02, "imbalance__y": 0.01, "wiring__laser__delay": 4e-7}
    for _ in range(2):
        save(path, EMULATED, **values)
    line = load_bench(path).settings.line
    assert (line.t90, line.laser_delay) == (old.calibration.t90, old.wiring.laser.delay)
    assert (line.mixer, line.imbalance) == (old.calibration.mixer, old.calibration.imbalance)
    assert line.resonance is None
    assert save(path, MEASURED, **values)["line.t90"] == "as calibrated"
    assert load_bench(path).settings.line == old.line and "line:" not in path.read_text("utf-8")


def test_a_window_can_be_saved_as_left_out(own_bench):
    path = own_bench("pulseblaster")
    save_calibration(load_bench(path), {"shot.reference_start": None, "shot.gate": 4e-7})
    shot = load_bench(path).settings.shot
    assert not shot.has_reference and float(shot.gate) == 4e-7
