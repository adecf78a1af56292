from pathlib import Path

import pytest


def test_check_verdicts(cli):
    passing = cli("check", "droid-r2d2")
    assert passing.status == 0
    assert "not zero: chirality 0.0208" in passing.out
    failing = cli("check", "droid-60", "--require", "disorder-heisenberg")
    assert failing.status == 1
    for words in ("on x, y, z", "net dipole", "frames 5–7, 9–11"):
        assert words in failing.out
    assert cli("check", "droid-60", "--strict", "--json").json["failures"] == ["disorder-ising"]


def test_check_engineered_targets(cli):
    report = cli("check", "droid-r2d2", "--lambda", "0.5", "--keep-disorder", "0.1", "--json").json
    assert report["passed"]
    assert report["couplings"] == pytest.approx([0.5, 0.5, 0])
    assert report["reachable_couplings"][2] == pytest.approx([19 / 27, 19 / 27, -11 / 27])
    report = cli("check", "dirac2", "--xyz", "0.2,-0.3,0.1", "--interaction", "dipolar", "--json")
    assert report.json["couplings"] == pytest.approx([0.2, -0.3, 0.1])
    assert "Gaps last 13.75 ns, 47.5 ns" in cli("check", "dirac2", "--lambda", "0.5").out


def test_check_on_a_sample_with_table_and_plot(cli):
    words = ("check", "droid-60", "--sample", "dense-nv", "--table")
    report = cli(*words, "--json", "-o", "sums.svg").json
    assert report["typical_errors"][0]["rule"] == "disorder-heisenberg"
    assert len(report["table_one"]) == 7
    assert "disorder-heisenberg: ends at 0.0117" in Path("sums.svg").read_text(encoding="utf-8")
    assert "7.8 kHz" in cli(*words).out


def test_check_on_a_bench_reads_the_rounded_timing(cli):
    words = ("check", "droid-r2d2", "--tau", "25.003ns", "--bench", "awg70002a")
    report = cli(*words, "--json").json
    assert report["passed"]
    assert report["period_ns"] == pytest.approx(4320)
    assert "grid" in report
    assert "25.003 ns" in cli(*words).out


def test_check_prints_notes_and_names_as_text(cli):
    text = 'format = 1\nname = "[bold]a"\nframes = "+z -z"\n'
    Path("echo.toml").write_text(text, encoding="utf-8")
    outcome = cli("check", "echo.toml")
    assert outcome.status == 1
    assert "[bold]a" in outcome.out
    assert "intermediate frame" in outcome.out


def test_diagnose(cli, reference):
    found = cli("diagnose", "droid-60", "--sample", "pair", "--json").json
    assert found["exact"] == pytest.approx(reference["droid-60"]["exact"], abs=0.01)
    assert len(found["magnus"]) == 3
    assert "first order, disorder × Heisenberg" in cli("diagnose", "droid-60", "-o", "e.svg").out
    assert Path("e.svg").exists()


def test_sense(cli):
    found = cli("sense", "dirac2", "--frequency", "1MHz", "--lambda", "0.2", "--json").json
    assert (found["resonance_hz"], found["tau_ns"], len(found["field"])) == (1e6, 230, 3)
    assert "0.3676 B" in cli("sense", "dirac2", "--t90", "0", "-o", "filter.svg").out
    assert Path("filter.svg").exists()


def test_paper(cli):
    assert "-886.5" in cli("paper", "--t90", "0", "-o", "paper.svg").out
    assert Path("paper.svg").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check dirac2 --require chiralty", "Did you mean 'chirality'"),
        ("check dirac2 --lambda 1.4", "46.7 ns"),
        ("check dirac2 --lambda nan", "--lambda"),
        ("check dirac2 --lambda 0 --xyz 1,0,0", "Give one of them"),
        ("check dirac2 --sample pair --interaction dipolar", "Give one of them"),
        ("check dirac2 -o sums.txt", ".png"),
        ("sense dirac2 --frequency 5", "no unit"),
        ("sense dirac2 --frequency 5MHz --tau 3ns", "Give one of them"),
        ("diagnose dirac2 --spins 9", "1 to 4"),
        ("paper --tau 0", "need gaps"),
    ],
)
def test_bad_input(cli, words, message):
    outcome = cli(*words.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
