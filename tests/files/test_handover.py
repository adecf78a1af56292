"""Samples, broadbean and QuTiP objects, `convert` and `init`."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import qutip
from qcodes.instrument_drivers.tektronix import TektronixAWG70000Base
from scipy.io import loadmat

from nvpulse.errors import InputError
from nvpulse.handover import convert, segment_edges, to_broadbean, to_qobjevo, to_samples
from nvpulse.sequences import Sequence, load
from nvpulse.simulators.spins import load_sample, simulate

ECHO = Sequence.from_pulses("tau 180@+y tau")


def spans(values):
    """(start, length) in ns of each stretch that is not zero, at 4 GS/s."""
    edges = np.flatnonzero(np.diff(np.r_[0, values != 0, 0])).reshape(-1, 2) / 4
    return [(start, stop - start) for start, stop in edges]


def test_samples_hold_the_benchs_pulses_and_markers():
    samples = to_samples(ECHO, "awg70002a", 2, starts=["+y"])
    shot = samples[samples["shot"] == 1]
    (begin, _), (end, _) = spans(shot["i"])
    assert spans(shot["q"]) == [(begin + 35, 20), (begin + 105, 20)]
    assert (end - begin, shot["q"].max(), shot["i"].min()) == (150, 0.125, -0.125)
    assert spans(shot["switch"])[0] == (begin - 5, 20)
    # The laser is sent 300 ns early.
    assert spans(shot["laser"])[1][0] + 300 == spans(shot["signal"])[0][0] == end + 10 + 500
    assert np.allclose(np.diff(samples["time_s"]), 0.25e-9, rtol=1e-9, atol=0)


def test_the_three_sample_files_agree(tmp_path):
    samples = to_samples(ECHO)
    paths = [convert(ECHO, tmp_path / f"s.{s}", to="samples").path for s in ("npy", "mat", "csv")]
    assert (np.load(paths[0]) == samples).all()
    matlab = loadmat(paths[1], squeeze_me=True)
    assert matlab["sample_rate_hz"] == 4e9
    assert (matlab["Q"] == samples["q"]).all() and (matlab["mw_switch"] == samples["switch"]).all()
    assert paths[2].read_text().startswith(",".join(samples.dtype.names) + "\n")
    assert (np.loadtxt(paths[2], samples.dtype, delimiter=",", skiprows=1) == samples).all()


@pytest.mark.parametrize("export", [to_samples, to_broadbean])
def test_rounding_is_not_silent(export):
    with pytest.warns(UserWarning, match="25.1 ns → 25 ns"):
        export(ECHO.timed("25.1 ns"))


def test_too_many_samples_are_refused():
    with pytest.raises(InputError, match="over the limit of 10,000,000"):
        to_samples(ECHO, cycles=10**8)


def test_broadbean_plays_the_same_samples():
    steps = to_broadbean(load("xy8"), cycles=50).forge().values()
    samples = to_samples(load("xy8"), cycles=50)
    wires = {"i": (1, "wfm"), "q": (2, "wfm"), "laser": (1, "m1"), "reference": (2, "m2")}
    for role, (channel, key) in wires.items():
        played = [
            np.tile(step["content"][1]["data"][channel][key], step["sequencing"]["nrep"])
            for step in steps
        ]
        assert min(map(len, played)) >= 2400
        assert (np.concatenate(played) == samples[role]).all()
    assert [step["sequencing"]["goto"] for step in steps] == [0] * (len(steps) - 1) + [1]


def test_broadbean_keeps_repeats_and_makes_a_seqx():
    sequence = to_broadbean(load("droid-r2d2"), cycles=200_000)
    seqx = TektronixAWG70000Base.makeSEQXFile(*sequence.outputForSEQXFile())
    with zipfile.ZipFile(io.BytesIO(seqx)) as archive:
        (table,) = (archive.read(n).decode() for n in archive.namelist() if n.endswith(".sml"))
    repeats = [int(n) for n in re.findall(r"<RepeatCount>(\d+)<", table)]
    assert max(repeats) == 16_383
    assert sum(n for n in repeats if n > 1) == pytest.approx(400_000, abs=4)


@pytest.mark.parametrize(
    "timed",
    [
        load("droid-24").timed(),
        # QuTiP mistakes steps that differ by under 10 ns for equal ones.
        Sequence.from_pulses("tau 90@+x tau*1.5 90@30").timed("8 ns", "5 ns"),
    ],
)
def test_qutip_solves_to_the_same_polarization(timed):
    hamiltonian, edges = to_qobjevo(timed, "trio", 2), segment_edges(timed, 2)
    options = {"max_step": 2e-9, "atol": 1e-11, "rtol": 1e-10}
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    final = qutip.sesolve(hamiltonian, qutip.tensor([plus] * 3), edges, options=options).states[-1]
    paulis = (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    bloch = np.mean([qutip.expect(paulis, final.ptrace(spin)) for spin in range(3)], axis=0)
    wanted = simulate(timed, "trio", [2]).to_dict()["polarization"]["x"][0]
    assert bloch @ timed.sequence.rotation_after(2)[:, 0] == pytest.approx(wanted, abs=1e-6)


def test_the_hamiltonian_is_in_radians_a_second():
    hamiltonian = to_qobjevo(ECHO, {"fields": ["1 MHz"]})
    free = np.pi * 1e6 * qutip.sigmaz().full()
    np.testing.assert_allclose(hamiltonian(24.9e-9).full(), free)
    np.testing.assert_allclose(
        hamiltonian(25.1e-9).full(), free + np.pi / 40e-9 * qutip.sigmay().full(), atol=1e-6
    )
    np.testing.assert_allclose(hamiltonian(1e-6).full(), free)


def test_what_a_hamiltonian_cannot_hold_is_refused():
    with pytest.raises(InputError, match="t1=None"):
        to_qobjevo(ECHO, load_sample("pair").replace(t1="1 ms"))
    with pytest.raises(InputError, match="ideal pulses"):
        to_qobjevo(ECHO.timed(t90=0), "pair")


def test_convert_reports_what_it_inferred(cli):
    Path("m.csv").write_text("0,0,1,20\n0,1,0,20\n1,0,0,40\n0,1,0,20\n0,0,1,20\n")
    outcome = cli("convert", "m.csv", "m.toml", "--unit", "ns", "--json")
    assert (outcome.status, outcome.json["format"]) == (0, "toml")
    assert "transposed" in outcome.json["notes"][0]
    assert 'tau = "20 ns"\nframes = "+z +y +x*2 +y +z"' in Path("m.toml").read_text()


@pytest.mark.parametrize("target", ["a.toml", "a.csv --to pulses"])
@pytest.mark.parametrize(
    "flags",
    ["--xyz 0.5,0.3,0.2", "--keep-disorder 0.1", "--lambda 0.5 --keep-disorder 0.05 --tau 40ns"],
)
def test_engineered_gaps_go_into_the_file(flags, target, cli):
    assert "engineered" in cli("convert", "droid-r2d2", *target.split(), *flags.split()).out
    written, meant, plain = (
        [pulse["start_ns"] for pulse in cli("compile", *words, "--json").json["pulses"]]
        for words in (target.split()[:1], ["droid-r2d2", *flags.split()], ["droid-r2d2"])
    )
    assert written == pytest.approx(meant, abs=1e-6) and written != plain


@pytest.mark.parametrize(
    ("flags", "lost"), [("--lambda 0.5", {"ising"}), ("--keep-disorder 0.1", {"disorder"})]
)
def test_a_file_does_not_claim_what_needs_the_target(flags, lost, cli):
    notes = cli("convert", "droid-r2d2", "a.toml", *flags.split(), "--json").json["notes"]
    assert set(load("droid-r2d2").claims) - set(load("a.toml").claims) == lost
    assert f"does not claim {lost.pop()}" in notes[-1]


def test_the_pulse_table(cli):
    assert cli("convert", "wahuha", "p.csv", "--to", "pulses", "--tau", "1us").status == 0
    assert Path("p.csv").read_text().split()[:3] == [
        "start_ns,duration_ns,angle_deg,phase_deg,cycle_ns",
        "1000,10,90,0,6040",
        "2010,10,90,270,6040",
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("xy8 a.doc", "names no format"),
        ("xy8 a.py --to qdi", "Did you mean 'qudi'"),
        ("xy8 a.csv --to qudi", "must end in .py"),
        ("xy8 a.b.py", "cannot import"),
        ("xy8 a.csv --cycles 4", "--to samples only"),
        ("xy8 a.csv --to open-controls --t90 0", "no ideal pulses"),
        ("xy8 a.npy --t90 5ns", "t90 of its own"),
        ("droid-r2d2 a.toml --lambda 0 --xyz 0.5,0.3,0.2", "Give one of them"),
        ("kdd a.csv", "--to pulses"),
        ("xy8 nowhere/a.toml", "Cannot write"),
    ],
)
def test_a_refused_conversion_writes_nothing(words, message, cli):
    outcome = cli("convert", *words.split())
    assert (outcome.status, list(Path().iterdir())) == (2, [])
    assert message in outcome.err


def test_convert_does_not_overwrite_its_input(cli):
    cli("convert", "xy8", "m.csv")
    assert "being read" in cli("convert", "m.csv", "./m.csv", "--to", "pulses").err
    assert load("m.csv") == load("xy8")


def test_init_writes_files_that_pass_a_dry_run_and_keeps_edits(cli):
    files = cli("init", "my lab", "--json").json
    words = (
        "--bench",
        files["bench"],
        "--sample",
        files["sample"],
        "--cycles",
        "1",
        "--draws",
        "2",
    )
    assert cli("dry-run", files["sequence"], *words).status == 0
    Path(files["bench"]).unlink()
    Path(files["sample"]).write_text("mine")
    assert cli("init", "my lab").status == 2
    assert Path(files["sample"]).read_text() == "mine" and not Path(files["bench"]).exists()


def test_the_commented_settings_of_the_starter_files_are_valid(cli):
    files = cli("init", ".", "--json").json
    for kind, instead, read in (("sample", "density", load_sample), ("sequence", "frames", load)):
        path = Path(files[kind])
        text = re.sub(rf"(?m)^{instead} = .*", "", path.read_text())
        path.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
        assert read(path).name == {"sample": "sample", "sequence": "my-sequence"}[kind]
    assert (
        len(load_sample(files["sample"]).fields) == 2 and len(load(files["sequence"]).pulses) == 2
    )
