"""Bombs are refused by a limit, and no input gives anything but a sequence or an `InputError`."""

import contextlib
import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from nvpulse.errors import InputError
from nvpulse.files import read_toml, read_yaml
from nvpulse.files.reading import parse_yaml
from nvpulse.sequences import Frame, Sequence, from_text, load

ROWS = [[0, 0, -1, 0, 0], [0, 1, 0, 0, -1], [1, 0, 0, -1, 0], [1, 0, 2.5, 1, 1]]
SHEET = "xl/worksheets/sheet1.xml"
ALIASES = "a0: &a0 [x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12))


def mat_file(**keywords):
    buffer = io.BytesIO()
    savemat(buffer, {"F": np.array(ROWS)}, **keywords)
    return buffer.getvalue()


def with_member(book, name, change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(buffer, "w") as new:
        for member in old.namelist():
            content = change(old.read(member)) if member == name else old.read(member)
            new.writestr(member, content, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


BOMBS = {
    "aliases.yaml": (lambda: ALIASES, "aliases written out"),
    "recursion.yaml": (lambda: "a: &a [*a]", "aliases written out"),
    "nesting.yaml": (lambda: "[" * 100_000, "nested deeper"),
    "size.yaml": (lambda: "a: 1\n" * 60_000, "256 KiB"),
    "nesting.toml": (lambda: "a = " + "[" * 100_000, "nested deeper"),
    "shallow.toml": (lambda: "a = " + "[" * 40 + "]" * 40, "nested deeper"),
    "dotted.toml": (lambda: "a" + ".a" * 100_000 + " = 1", "nested deeper"),
    "digits.toml": (lambda: "format = " + "9" * 100_000, "not valid TOML"),
    "nesting.json": (lambda: "[" * 100_000, "nested deeper"),
    "tokens.txt": (lambda: "+z " * 1_000_001, "limit of 1,000,000"),
    "exponent.txt": (lambda: "+z*1e999 -z", "not a finite number"),
    "primes.txt": (lambda: " ".join(f"+z*1/{k}" for k in range(1, 999)), "common denominator"),
    "lines.csv": (lambda: "1" + "\n" * 2_000_000, "rows"),
    "ragged.csv": (lambda: "1," * 100_000 + "\n1" * 100, "8,000,000 cells"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_text_bombs(name, saved):
    content, message = BOMBS[name]
    read = {"yaml": read_yaml, "toml": read_toml}.get(name.split(".")[1], load)
    with pytest.raises(InputError, match=message):
        read(saved(content(), name))


def test_aliases_within_the_limit_work():
    assert parse_yaml("a: &a {x: 1}\nb: {<<: *a, y: 2}", "f")["b"] == {"x": 1, "y": 2}


def test_a_huge_file_is_not_read(tmp_path):
    with (tmp_path / "m.csv").open("wb") as stream:
        stream.truncate(2**26 + 1)
    with pytest.raises(InputError, match="64 MiB"):
        load(tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml + b" " * 2**26, "unpacked, it is over the limit of 64 MiB"),
        (lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "XML entities"),
        (lambda xml: xml.replace(b'<row r="4"', b'<row r="4000000000"'), "rows"),
    ],
)
def test_workbook_bombs(change, message, saved, workbook):
    with pytest.raises(InputError, match=message):
        load(saved(with_member(workbook(Data=ROWS), SHEET, change), "m.xlsx"))


def test_a_sheet_that_understates_its_size_loses_no_frame(saved, workbook):
    book = with_member(workbook(Data=ROWS), SHEET, lambda xml: xml.replace(b"A1:E4", b"A1:C4"))
    assert load(saved(book, "m.xlsx")) == Sequence.from_matrix(ROWS)


def test_array_bombs(saved):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (4, 10**12)}
    np.lib.format.write_array_header_1_0(header, shape)
    with pytest.raises(InputError, match="cells"):
        load(saved(header.getvalue(), "m.npy"))
    packed = zlib.compress(bytes(2**26 + 1), 1)
    with pytest.raises(InputError, match="unpacked, it is over"):
        load(saved(mat_file()[:128] + struct.pack("<II", 15, len(packed)) + packed, "m.mat"))


def test_a_wrong_type_code_never_reaches_scipy(saved):
    data = bytearray(mat_file())
    data[data.index(struct.pack("<II", 9, 160))] = 200
    with pytest.raises(InputError, match="unknown type"):
        load(saved(bytes(data), "m.mat"))


FUZZ_FINDINGS = [
    "%\n0,0,0,-1,0,0\n1,0,1,0,0,-:1\n20\n1,0,1,0,,\n",
]


@pytest.mark.parametrize("text", FUZZ_FINDINGS)
def test_inputs_that_fuzzing_found(text):
    with pytest.raises(InputError):
        from_text(text)


PIECES = [
    *',;\t |&\n\n"[]{}=:#%()*@/.-+−0011259xyzeτ',
    *("tau", "ns", "duration", "nan", "1e-8", "0,0,1,1\n", "frames", "rabi_rates", "sep=", "t90"),
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert from_text(text).timed().cycle_time > 0
    with contextlib.suppress(InputError):
        assert parse_yaml(text, "f") is not None


FRAMES = st.builds(Frame, st.integers(0, 2), st.sampled_from([1, -1]), st.sampled_from([0, 1, 2]))


@settings(max_examples=300)
@given(
    st.lists(FRAMES, min_size=1, max_size=7).filter(lambda frames: any(f.length for f in frames)),
    st.sampled_from(",;\t"),
    st.fixed_dictionaries(
        dict.fromkeys(("labels", "turn", "blank", "title", "three"), st.booleans())
    ),
)
def test_no_way_of_saving_a_matrix_is_misread(frames, separator, way):
    if way["three"]:
        frames = [Frame(frame.axis, frame.sign) for frame in frames]
    lines = list(zip(*[(*frame.direction, frame.length) for frame in frames], strict=True))
    rows = [
        [label] * way["labels"] + [str(value or ("" if way["blank"] else 0)) for value in line]
        for label, line in zip(("x", "y", "z", "tau"), lines[: 4 - way["three"]], strict=False)
    ]
    rows = list(zip(*rows, strict=True)) if way["turn"] else rows
    text = "My title\n\n" * way["title"] + "\n".join(map(separator.join, rows))
    try:
        assert from_text(text) == Sequence.from_frames(frames)
    except InputError as error:
        assert not way["labels"]
        assert "ambiguous" in str(error) or len(frames) == 1
