import subprocess
import sys

import pytest

from nvpulse.sequences import load


def test_list_names_sequences_benches_and_samples(cli):
    listed = cli("list", "--json").json
    assert "droid-r2d2" in [sequence["name"] for sequence in listed["sequences"]]
    assert "awg70002a" in listed["benches"]
    assert "dense-nv" in cli("list").out


def test_show_draws_the_frames_and_states_the_net_rotation(cli):
    assert "180° about z" in cli("show", "droid-r2d2").out
    rows = [row for row in cli("show", "wahuha").out.splitlines() if row[:2] in ("x ", "y ", "z ")]
    assert [row.count("[") for row in rows] == [1, 2, 2]
    assert "[+2]" in rows[0]
    assert cli("show", "xy8", "--json").json["pulses"] == load("xy8").to_pulse_text()


@pytest.mark.parametrize(
    ("name", "file", "mark"), [("xy8", "a.png", b"PNG"), ("kdd", "a.svg", b"<svg")]
)
def test_show_saves_a_diagram(cli, tmp_path, name, file, mark):
    assert cli("show", name, "-o", file).status == 0
    assert mark in (tmp_path / file).read_bytes()[:300]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["show", "droid-r2d3"], "Did you mean 'droid-r2d2'?"),
        (["show", "xy8", "--tau", "25"], "--tau: '25' has no unit"),
        (["show", "xy8", "--tau", "-5ns"], "negative"),
        (["show", "xy8", "--t90", "nan ns"], "--t90"),
        (["show", "xy8", "-o", "a.doc"], ".png"),
        (["compile", "xy8", "--cycles", "2.5"], "whole number"),
        (["compile", "xy8", "-o", "a.seqx"], "--bench"),
        (["compile", "xy8", "--bench", "awg7002a"], "Did you mean 'awg70002a'?"),
        (["compile", "xy8", "--bench", "awg70002a", "-o", "a.awg"], ".seqx"),
        (["compile", "xy8", "--bench", "awg70002a", "--prepare", "w"], "+x"),
        (["dry-run", "xy8", "--cycles", "1:99999:99999"], "at most 20,000 counts"),
        (["dry-run", "xy8", "--t90", "0"], "one tick"),
        (["dry-run", "xy8", "--cycles", "-1"], "whole number"),
        (["dry-run", "droid-r2d2", "--lambda", "1.4"], "1.111"),
    ],
)
def test_bad_input_exits_2_with_the_cause(cli, words, message):
    outcome = cli(*words, "--json")
    assert outcome.status == 2
    assert message in outcome.err
    assert message in outcome.json["error"]


def test_light_commands_import_nothing_heavy():
    script = (
        "import sys; from nvpulse.cli import main\n"
        "for words in ('list', 'show xy8', 'check xy8 --bench awg5208 --sample pair', '--help'):\n"
        "    assert main(words.split()) == 0\n"
        "print(sorted({'numba', 'qutip', 'qcodes', 'matplotlib'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert done.stdout.splitlines()[-1] == b"[]"
