"""Frame matrices in workbooks, array files and JSON, and writing them."""

import io
import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from nvpulse.errors import InputError
from nvpulse.sequences import Sequence, library, load, save

EXPECTED = Sequence.from_frames("+z (+y) -x*1.1 -z -y")
ROWS = [[0, 0, -1, 0, 0], [0, 1, 0, 0, -1], [1, 0, 0, -1, 0], [1, 0, 1.1, 1, 1]]
MATRIX = np.array(ROWS)
NAMED = dict(zip(("x", "y", "z", "duration"), ROWS, strict=True))


def written(write, *arguments, **keywords):
    buffer = io.BytesIO()
    write(buffer, *arguments, **keywords)
    return buffer.getvalue()


FILES = {
    "plain.npy": written(np.save, MATRIX),
    "single.npy": written(np.save, MATRIX.astype(np.float32)),
    "transposed.npy": written(np.save, MATRIX.T.astype(">f8")),
    "named.npz": written(np.savez_compressed, **NAMED),
    "plain.mat": written(savemat, {"F": MATRIX, "comment": "text", "n": 5}),
    "packed.mat": written(savemat, {"a_long_name": MATRIX.T}, do_compression=True),
    "named.mat": written(savemat, NAMED),
    "beside.mat": written(savemat, {"F": MATRIX[:3].astype(np.int8), "tau": MATRIX[3]}),
    "ascii.mat": written(np.savetxt, MATRIX),
    "misnamed.csv": written(np.save, MATRIX),
    "rows.json": json.dumps(ROWS),
    "object.json": json.dumps({"Format": 1, "Matrix": MATRIX.T.tolist()}),
    "beside.json": json.dumps({"frames": ROWS[:3], "durations": ROWS[3]}),
    "records.json": json.dumps([dict(zip(NAMED, f, strict=True)) for f in MATRIX.T.tolist()]),
    "tokens.json": json.dumps({"frames": "+z (+y) -x*1.1 -z -y"}),
}


@pytest.mark.parametrize("name", FILES)
def test_every_container_gives_the_same_sequence(name, saved):
    assert load(saved(FILES[name], name)) == EXPECTED


def test_a_data_frames_labels_count():
    frame = pd.DataFrame(NAMED)[["z", "duration", "x", "y"]]
    assert Sequence.from_matrix(frame) == Sequence.from_matrix(frame.T) == EXPECTED
    assert Sequence.from_matrix(pd.DataFrame(MATRIX)) == EXPECTED


def test_a_workbook_with_title_margin_and_blanks(saved, workbook):
    rows = [[None, label, *(v or None for v in values)] for label, values in NAMED.items()]
    sequence = load(saved(workbook(Notes=[["hello"]], Data=[["Title"], [], *rows]), "m.xlsx"))
    assert sequence == EXPECTED
    assert "Only the worksheet 'Data'" in sequence.notes[0]


def test_a_workbook_names_columns_by_letter(saved, workbook):
    rows = [[None, *row] for row in [ROWS[0], ROWS[0], *ROWS[2:]]]
    with pytest.raises(InputError, match=r"column C \(frame 2\) is empty"):
        load(saved(workbook(Data=rows), "m.xlsx"))


def test_a_formula_without_a_result_is_not_read_as_zero(saved, workbook):
    with pytest.raises(InputError, match="cell C4 is a formula with no saved result"):
        load(saved(workbook(Data=[*ROWS[:3], [1, 0, "=A4*2", 1, 1]]), "m.xlsx"))


def test_numbers_stored_as_text_can_be_ambiguous_but_true_ones_cannot(saved, workbook):
    with pytest.raises(InputError, match="could mean 1250"):
        load(saved(workbook(Data=[*ROWS[:3], [1, "0,5", "1.250", 1, 1]]), "m.xlsx"))
    sequence = load(saved(workbook(Data=[*ROWS[:3], [1, "0,5", 1.125, 1, 1]]), "m.xlsx"))
    assert sequence.to_frame_text() == "+z +y*0.5 -x*1.125 -z -y"


@pytest.mark.parametrize("suffix", ["xlsx", "mat"])
def test_one_of_several_matrices_must_be_named(suffix, saved, workbook):
    parts = {"old": [*ROWS[:3], [1] * 5], "new": ROWS}
    path = saved(workbook(**parts) if suffix == "xlsx" else written(savemat, parts), f"m.{suffix}")
    with pytest.raises(InputError, match=r"several.*'old, new'.*FILE:old"):
        load(path)
    with pytest.raises(InputError, match="Did you mean 'new'"):
        load(f"{path}:knew")
    assert load(f"{path}:NEW") == EXPECTED


def test_unused_variables_are_noted(saved):
    sequence = load(saved(written(savemat, {"F": MATRIX[:3], "w": MATRIX[3]}), "m.mat"))
    assert sequence.notes[0] == "Variables that are not used: 'w'."
    assert "equal gaps" in sequence.notes[1]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.npy", written(np.save, MATRIX.astype(object)), "not real numbers"),
        ("m.npy", written(np.save, MATRIX * 1j), "not real numbers"),
        ("m.npy", written(np.save, np.ones((4, 2, 2))), r"shape \(4, 2, 2\)"),
        ("m.npy", FILES["plain.npy"][:-8], "not a readable .npy"),
        ("m.mat", written(savemat, {"s": {"F": MATRIX}}), "no variable holds a plain"),
        ("m.mat", written(savemat, {"F": MATRIX}, format="4"), "-v7"),
        ("m.mat", b"MATLAB 7.3".ljust(116) + bytes(8) + b"\x00\x02IM", "-v7"),
        ("m.mat", FILES["packed.mat"][:-20], "not a readable MATLAB"),
        ("m.xls", b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as .xlsx"),
        ("m.xlsx", b"PK\x03\x04" + bytes(100), "not a readable zip"),
        ("m.json", json.dumps([ROWS[0], [0, 1]]), "row 2 has 2 values, but row 1 has 5"),
        ("m.json", json.dumps([*ROWS[:3], [1, None, 1, 1, 1]]), "column 2, duration: 'null'"),
        ("m.json", json.dumps([[0], [0], [True], [1]]), "'True'"),
        ("m.json", json.dumps(NAMED | {"y": [0] * 5}), "column 2 is empty"),
        ("m.json", json.dumps({"matrix": ROWS, "unti": "ns"}), "Did you mean 'unit'"),
        ("m.json", json.dumps({"matrix": ROWS, "duration": ROWS[3]}), "not clear"),
        ("m.json", '{"x": [1], "x": [0]}', "'x' is given twice"),
        ("m.json", json.dumps({"format": 2, "grid": ROWS}), "newer"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_faults_name_their_cause(name, content, message, saved):
    with pytest.raises(InputError, match=message):
        load(saved(content, name))


@pytest.mark.parametrize("suffix", ["toml", "csv", "tsv", "txt", "xlsx", "json", "npy", "mat"])
def test_saved_files_read_back(suffix, tmp_path):
    path = tmp_path / f"out.{suffix}"
    for name in ("droid-r2d2", "cory-48", "xy8"):
        assert load(save(load(name), path)) == load(name)
    own = replace(Sequence.from_frames("+z*4/3 +y -x*1.125"), tau=Fraction(1, 3 * 10**7))
    if suffix in ("npy", "mat"):
        assert load(save(own, path), unit="s") == own
        with pytest.raises(InputError, match="t90 of its own"):
            save(replace(own, t90=Fraction(0)), path)
    else:
        own = replace(own, t90=Fraction(12, 10**9))
        assert load(save(own, path)) == own


def test_a_sequence_without_frames_is_not_saved_as_a_matrix(tmp_path):
    with pytest.raises(InputError, match="no frame matrix"):
        save(library()["kdd"], tmp_path / "kdd.csv")
    assert not list(tmp_path.iterdir())
