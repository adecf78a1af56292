"""TOML and YAML files, the schema behind them, units, and atomic writing."""

from dataclasses import replace
from fractions import Fraction
from typing import Literal

import pytest

from nvpulse.errors import InputError
from nvpulse.files import Frequency, Schema, Time, read_yaml, validate, write_atomically
from nvpulse.sequences import Sequence, load, save
from nvpulse.units import parse_frequency, parse_time


class Laser(Schema):
    delay: Time


class Setup(Schema):
    format: Literal[1] = 1
    kind: Literal["nv", "14N"] | None = None
    error: float = 0
    fields: tuple[Frequency, ...] = ()
    laser: Laser | None = None


def test_letter_case_and_decimal_commas(saved):
    text = "FORMAT: '1'\nKind: 14n\nError: 0,01\nFields: ['3,8 MHZ']\nLaser:\n  DELAY:\xa02 µs\n"
    setup = validate(Setup, read_yaml(saved(text.encode("utf-16"), "s.yaml")), "s")
    assert (setup.kind, setup.error, setup.fields) == ("14N", 0.01, (3_800_000,))
    assert setup.laser.delay == Fraction(2, 10**6)


def test_a_guessed_code_page_is_logged(saved, caplog):
    assert read_yaml(saved("a: 1\ndelay: 2 µs".encode("cp1252"), "s.yaml"))["delay"] == "2 µs"
    assert "Line 2 is not UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"feilds": []}, "s: unknown key 'feilds'. Did you mean 'fields'?"),
        ({"laser": {"dealy": "1 ns"}}, "s, laser: unknown key 'dealy'"),
        ({"laser": {}}, "s, laser.delay: this is missing"),
        ({"laser": {"delay": 25}}, "s, laser.delay: '25' has no unit"),
        ({"laser": 3}, "should be a table of keys and values, not '3'"),
        ({"fields": ["1 MHz", "4 mhz"]}, "s, fields, item 2: 'mhz' could mean milli or mega"),
        ({"fields": ["1,250 MHz"]}, "could mean 1250 or 1.250"),
        ({"error": 1, "ERROR": 2}, "'error' is given twice"),
        ({"error": True}, "where a number belongs"),
        ({"error": float("nan")}, "finite"),
        ({"format": 2, "novelty": 1}, "format 2, which is newer than this nvpulse reads"),
    ],
)
def test_schema_faults(table, message):
    with pytest.raises(InputError) as caught:
        validate(Setup, table, "s")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('frames = "+z -z"\ntau = 25 ns', "line 2.*go in quotes"),
        ("frames = “+z -z”", "straight quotes"),
        ('frames = "+z"\nframes = "-z"\n', "Give each key once"),
        ('frames = "+z -z"\ntau = "25"', "tau: '25' has no unit"),
        ('frames = "+z -z"\ntau = "-1 ns"', "negative"),
        ('frames = "+z -z"\ntau = "0 ns"', "tau: zero"),
        ('frames = "+z -z"\nclaims = ["disorde"]', "Did you mean 'disorder'"),
        ('frame = "+z -z"', "Did you mean 'frames'"),
        ("format = 3\nloops = 1", "newer"),
        ("# nothing", "is empty"),
    ],
)
def test_sequence_file_faults(text, message, saved):
    with pytest.raises(InputError, match=message):
        load(saved(text, "s.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n\tb: 1", "line 2.*spaces, not tabs"),
        ("a: 1\na: 2", "line 2.*duplicate key"),
        ("a: 2024-13-45", "not valid YAML"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("", "is empty"),
    ],
)
def test_yaml_faults(text, message, saved):
    with pytest.raises(InputError, match=message):
        read_yaml(saved(text, "b.yaml"))


@pytest.mark.parametrize(
    "text", ["2us", "2 µs", "2 μs", "2 US", "2 ΜS", "2 µsec", "2 Microseconds"]
)
def test_spellings_of_a_microsecond(text):
    assert parse_time(text) == Fraction(2, 10**6)


def test_case_counts_between_milli_and_mega():
    assert (parse_frequency("1 mHz"), parse_frequency("1 MHz")) == (Fraction(1, 1000), 10**6)
    for text in ("1 Ms", "1 MS", "1 Msec"):
        with pytest.raises(InputError):
            parse_time(text)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_hostile_name_stays_text(suffix, tmp_path):
    name = 'a"b\'\'\'\\\n\r\x1b[31m\x00\x7f\xa0<b>=1+1"""\nframes = "+x" 😀'
    sequence = replace(Sequence.from_frames("+z +y -x"), name=name)
    again = load(save(sequence, tmp_path / f"s.{suffix}"))
    assert (again, again.name) == (sequence, name)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = write_atomically(tmp_path / "f.txt", "old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, "new")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("f.txt", "old")]


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(InputError, match="folder or a device"):
        write_atomically(tmp_path, "text")
