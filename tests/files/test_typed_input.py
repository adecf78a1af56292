"""What people type is read, or refused with the cause."""

import io
import re
import sys
import time
from fractions import Fraction
from types import SimpleNamespace

import pytest

import nvpulse as nv
from nvpulse.cli import main, output
from nvpulse.sequences import sequence as sequence_module
from nvpulse.sequences.notation import MOST_COMPILED_STEPS, MOST_STEPS

NS = Fraction(1, 10**9)
XY4 = "tau*0.5 180@+x tau 180@+y tau 180@+x tau 180@+y tau*0.5"


@pytest.mark.parametrize(
    ("text", "pulses", "note"),
    [
        ("X Y X Y", XY4, "π pulses"),
        ("pi: x, y, x, y", XY4, "π pulses"),
        ("π/2: -x,y", "tau*0.5 90@-x tau 90@+y tau*0.5", "π/2 pulses"),
        ("tau/2 180@x tau 180@y tau/2", "tau*0.5 180@+x tau 180@+y tau*0.5", None),
        ("(tau 180@x tau 180@y)*2", "tau 180@+x tau 180@+y tau 180@+x tau 180@+y", None),
        ("2τ (π/2@y (pi@-x)^2) × 2", "tau*2" + " 90@+y 180@-x 180@-x" * 2, None),
        ("3*tau/2 90@30", "tau*1.5 90@30", None),
        ("500ns 180@x 1us 180@y 500ns", "tau 180@+x tau*2 180@+y tau", "τ = 500 ns"),
        ("0.5 µs, 180@x, 250 ns", "tau*2 180@+x tau", "τ = 250 ns"),
    ],
)
def test_ordinary_pulse_text_is_read(text, pulses, note, tmp_path):
    (path := tmp_path / "typed.txt").write_text(text, encoding="utf-8")
    for sequence in (nv.from_text(text), nv.load(path), nv.load(text)):
        assert sequence.to_pulse_text() == pulses
        assert [note in each for each in sequence.notes] == [True] * (note is not None)


def test_times_in_a_file_keep_their_length_beside_its_own_tau():
    timed = nv.from_text('pulses = "500ns 180@x 1us 180@x tau"\ntau = "100 ns"').timed()
    assert timed.durations[::2] == (500 * NS, 1000 * NS, 100 * NS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-x,y,-y,x", "ambiguous.*`frames:`, `pi/2:` or `pi:`"),
        ("x y x y", "ambiguous"),
        ("X -Y Y -X", "ambiguous"),
        ("tau 180@x 50ns", "some gaps in τ and some as times"),
        ("(tau 180@x", "never closed"),
        ("tau 180@x)*2", "never opened"),
        ("(tau 180@x)*1.5", "whole number"),
        ("((tau 180@x)*1e5)*1e5", "over the limit"),
        ("tau/0 180@x", "divides by zero"),
        ("0ns 180@x", "more than 0"),
        ("pi: x z", "pulse 2, 'z'"),
    ],
)
def test_unclear_text_is_refused(text, cause):
    with pytest.raises(nv.InputError, match=cause):
        nv.from_text(text)


def test_frames_can_be_said_to_be_frames():
    assert nv.from_text("frames: -x,y,-y,x") == nv.from_text("-x +y -y +x")
    assert nv.from_text("frames: -x,y,x,-y").to_frame_text() == "-x +y +x -y"


@pytest.mark.parametrize(
    ("typed", "name"), [("DROID_R2D2", "droid-r2d2"), ("Dirac-2", "dirac2"), ("xy-8", "xy8")]
)
def test_names_take_any_case_and_separator(typed, name):
    assert nv.load(typed) == nv.load(name)
    assert nv.load_sample("Dense_NV") == nv.load_sample("dense-nv")


@pytest.mark.parametrize(("typed", "hint"), [("XY8-4", "--cycles 4"), ("cpmg-32", "--cycles 16")])
def test_a_count_after_a_name_is_read_with_a_hint(typed, hint, cli):
    shown = cli("show", typed, "--json").json
    assert shown["pulses"].count("180@") == 32 and hint in shown["notes"][0]


@pytest.mark.parametrize("typed", ["xy1-6", "droid-48", "cpmg-3"])
def test_a_near_name_is_not_taken_for_another(typed):
    with pytest.raises(nv.InputError):
        nv.load(typed)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compile xy8 --cycles 10,000", "ambiguous.*write 10000; for two, 10,0"),
        ("compile xy8 --cycles 10.000", "ambiguous.*Write 10000 or 10"),
        ("sweep xy8 --lambda 0,05", r"ambiguous.*write 0\.05"),
        ("sense xy8 --cycles 1,500", "Write 1500"),
        ("sense xy8 --cycles 2.5", "not a whole number"),
        ("simulate xy8 --seed=-1", "0 or more"),
        ("show xy8 --tau 25e-9", "Write it like 25ns"),
        ("show xy8 --tau 25", "Write it like 25ns"),
        ("sense xy8 --frequency 2.5e6", r"Write it like 2\.5MHz"),
    ],
)
def test_unclear_numbers_are_refused(words, cause, cli):
    outcome = cli(*words.split())
    assert outcome.status == 2
    assert re.search(cause, outcome.err)


def test_counts_may_have_an_exponent_and_a_doubtful_list_is_named(cli):
    assert cli("sense", "xy8", "--cycles", "1e2", "--json").json["cycles"] == 100
    listed = cli("compile", "xy8", "--cycles", "1,500")
    assert listed.status == 0 and "1,500 was read as a list" in listed.err


@pytest.mark.parametrize("name", ["xy8", "cpmg", "wahuha"])
def test_tau_between_centres_spaces_the_centres(name):
    timed = nv.timed(name, tau="100 ns", t90="12 ns", tau_from="centers")
    centres = [pulse.start + pulse.duration / 2 for pulse in timed.pulse_table()]
    ideal = nv.timed(name, tau="100 ns", t90=0)
    assert centres == [pulse.start for pulse in ideal.pulse_table()]
    assert timed.cycle_time == ideal.cycle_time


def test_tau_between_centres_has_a_key_and_survives_saving(cli, tmp_path):
    text = 'pulses = "tau/2 180@x tau 180@x tau/2"\ntau_from = "centres"'
    path = nv.save(nv.from_text(text), tmp_path / "centred.toml")
    assert cli("show", path, "--tau", "1us", "--json").json["cycle_ns"] == 2000
    timed = nv.timed(path, tau="1 us")
    assert nv.timed(nv.save(timed, tmp_path / "fixed.toml")).durations == timed.durations
    overlapping = cli("show", path, "--tau", "15ns")
    assert overlapping.status == 2 and "Raise --tau to 20 ns" in overlapping.err


def test_the_documented_number_of_frames_compiles(monkeypatch):
    # Scaled down, since a million frames take many seconds. Each gives a gap and two pulses.
    monkeypatch.setattr(sequence_module, "MOST_COMPILED_STEPS", MOST_COMPILED_STEPS // 1000)
    frames = nv.from_text("+z -z +x -x " * (MOST_STEPS // 4000))
    assert len(frames.steps) > MOST_STEPS // 1000


def test_output_under_a_windows_code_page_is_legible(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    main(["show", "droid-r2d2", "--lambda", "0.5"])
    main(["check", "dirac2", "--sample", "dense-nv"])
    main(["simulate", "xy8", "--sample", "pair"])
    stream.flush()
    text = stream.buffer.getvalue().decode("cp1252")
    assert "lambda = 0.5" in text and "tau = 25 ns" in text and "###" in text
    assert "\\u" not in text and "?" not in text


def test_piped_progress_comes_as_plain_lines(monkeypatch, capsys):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(output, "time", clock)
    monkeypatch.setattr(output, "_FIRST_LINE", 0.01)

    def await_line(line):
        deadline = time.monotonic() + 20
        while line not in capsys.readouterr().err:
            assert time.monotonic() < deadline
            time.sleep(0.005)

    with output.progress_bar("Measuring") as progress:
        await_line("Measuring: preparing, after 0:00:00")
        progress(25, 100)
        clock.now = 30
        await_line("Measuring: 25 % after 0:00:30, about 0:01:30 left")
