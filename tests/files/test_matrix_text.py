"""Frame matrices as text: every spelling gives the clean file's sequence, or names its fault."""

import io
from dataclasses import replace
from fractions import Fraction

import pytest

from nvpulse.errors import InputError
from nvpulse.sequences import Sequence, from_text, load

EXPECTED = Sequence.from_frames("+z (+y) -x*2.5 -z -y")
IN_TIME = replace(EXPECTED, tau=Fraction(20, 10**9))
CLEAN = "0,0,-1,0,0\n0,1,0,0,-1\n1,0,0,-1,0\n1,0,2.5,1,1\n"
AXIS_ROWS = "x,0,0,-1,0,0\ny,0,1,0,0,-1\nz,1,0,0,-1,0\n"
TRANSPOSED = "0,0,1,1\n0,1,0,0\n-1,0,0,2.5\n0,0,-1,1\n0,-1,0,1\n"

SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": CLEAN.replace("2.5", '"2,5"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "signs": "0,0,−1,0,0\n0,+1,0,0,–1.0\n1.0,0,0,-1e0,0\n１,0,5/2,1,1",
    "blank zeros": ",,-1,,\n,1,,,-1\n1,,,-1,\n1,,2.5,1,1\n",
    "blank zeros, pasted": "\t\t-1\n\t1\t\t\t-1\n1\t\t\t-1\n1\t0\t2.5\t1\t1",
    "margins": ",,,,,,\n" + "".join(f",{row},\n\n" for row in CLEAN.split()) + ",,,,,,\n",
    "title": "My sequence, second try\nRows,5\n\n" + CLEAN + "Source: lab book 7\n",
    "plural in the title": "Pulse(s) for us\n" + CLEAN,
    "title over spaces": "XY8 with 8 pulses\n" + CLEAN.replace(",", " "),
    "comments": "# 0,0,1\n% note\n" + CLEAN,
    "fenced": f"```csv\n{CLEAN}```\n",
    "row labels": AXIS_ROWS + "duration,1,0,2.5,1,1",
    "rows reordered": "Tau,1,0,2.5,1,1\nF_z,1,0,0,-1,0\nF_x,0,0,-1,0,0\nF_y,0,1,0,0,-1",
    "frame numbers": "frame,1,2,3,4,5\n" + AXIS_ROWS + "τ,1,0,2.5,1,1",
    "symbols": AXIS_ROWS + "duration,τ,0,5τ/2,tau,1 τ",
    "unlabelled symbols": CLEAN.replace("1,0,2.5,1,1", "τ,0,2.5τ,τ,τ"),
    "transposed": TRANSPOSED,
    "header": "X,Y,Z,Duration\n" + TRANSPOSED,
    "header reordered": "k,dt,z,y,x,remark\n1,1,1,0,0,start\n2,0,0,1,0\n3,2.5,0,0,-1\n"
    "4,1,-1,0,0\n5,1,0,-1,0\n",
    "savetxt header": "# z y x tau\n1 0 0 1\n0 1 0 0\n0 0 -1 2.5\n-1 0 0 1\n0 -1 0 1\n",
    "pandas": ",0,1,2,3,4\n" + "".join(f"{k},{row}\n" for k, row in enumerate(CLEAN.split())),
    "numpy print": "[[ 0.  0. -1.\n   0.  0.]\n [ 0.  1.  0.  0. -1.]\n [ 1.  0.  0. -1.  0.]\n"
    " [ 1.  0.  2.5 1.  1.]]",
    "python": "F = np.array([[0,0,-1,0,0], [0,1,0,0,-1], [1,0,0,-1,0], [1,0,2.5,1,1]])",
    "matlab": "F = [0 0 -1 ...\n 0 0; 0 1 0 0 -1\n 1, 0, 0, -1, 0; 1 0 2.5 1 1];",
    "assignments": "x = [0, 0, -1, 0, 0]\ny = [0, 1, 0, 0, -1]\nz: 1, 0, 0, -1, 0\n"
    "tau = [1, 0, 2.5, 1, 1]",
    "markdown": "| x | y | z | duration |\n|---|:-:|---|---|\n"
    + "".join(f"| {row.replace(',', ' | ')} |\n" for row in TRANSPOSED.split()),
    "latex": "\\begin{pmatrix}\n"
    + CLEAN.replace(",", " & ").replace("\n", " \\\\\n")
    + "\\end{pmatrix}",
    "frame tokens": "+Z, (+y), −x×2.5, -z\n-y",
    "pulse tokens": EXPECTED.to_pulse_text(),
    "sequence file": 'FRAMES = "+z (+y) -x*2.5 -z -y"',
    "json": '{"x": [0,0,-1,0,0], "y": [0,1,0,0,-1], "z": [1,0,0,-1,0], "tau": [1,0,2.5,1,1]}',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_is_the_same_sequence(spelling, saved):
    assert from_text(SPELLINGS[spelling]) == EXPECTED
    assert load(saved(SPELLINGS[spelling], "m.txt")) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        AXIS_ROWS + "duration (ns),20,0,50,20,20",
        AXIS_ROWS + "Duration [µs],0.02,0,0.05,0.02,0.02",
        AXIS_ROWS + "tau / μs,0.02,0,0.05,0.02,0.02",
        AXIS_ROWS + "DURATION_NS,20,0,50,20,20",
        AXIS_ROWS + "time in nanoseconds,20,0,50,20,20",
        AXIS_ROWS + "duration ns,20,0,50,20,20",
        AXIS_ROWS + "duration,20 ns,0,0.05us,20NS,2e-8 s",
        AXIS_ROWS + "t (s),1.9999999999999997e-08,0,5.0000000000000004e-08,2e-8,2e-8",
        (AXIS_ROWS + "duration (ns),20 ns,0,50,20,20").replace(",", " "),
        "Durations in ns\n" + CLEAN.replace("1,0,2.5,1,1", "20,0,50,20,20"),
        "Zeit / ns\n" + CLEAN.replace("1,0,2.5,1,1", "20,0,50,20,20"),
        "# tau = 20 ns\n" + CLEAN,
        "tau,20 ns\n" + AXIS_ROWS + "duration,1,0,2.5,1,1",
        "x,y,z,duration\n,,,[ns]\n0,0,1,20\n0,1,0,0\n-1,0,0,50\n0,0,-1,20\n0,-1,0,20",
    ],
)
def test_a_unit_in_the_file_sets_tau(text):
    assert from_text(text) == IN_TIME


def test_the_unit_flag_serves_bare_durations():
    assert from_text(CLEAN.replace("1,0,2.5,1,1", "20,0,50,20,20"), unit="NS") == IN_TIME


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, ending, saved):
    text = "Größe\n" + AXIS_ROWS + "duration\xa0(µs),0.02,0,0.05,0.02,0.02\n"
    sequence = load(saved(text.replace("\n", ending).encode(encoding)))
    assert sequence == IN_TIME
    assert any("Windows-1252" in note for note in sequence.notes) == (encoding == "cp1252")


def test_a_code_page_that_cannot_be_told_is_refused(saved):
    with pytest.raises(InputError, match=r"line 2.*legacy code page.*UTF-8"):
        load(saved(("\nПоследовательность\n" + CLEAN).encode("cp1251")))


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert load("-") == EXPECTED


@pytest.mark.parametrize(
    ("text", "frames", "note"),
    [
        (TRANSPOSED, "+z (+y) -x*2.5 -z -y", "transposed"),
        ("0,0,-1,0,0\n0,1,0,0,-1\n1,0,0,-1,0", "+z +y -x -z -y", "equal gaps"),
        ("0,0,1\n0,1,0\n,,\n-1,0,0\n0,0,-1\n0,-1,0", "+z +y -x -z -y", "Empty rows"),
        (CLEAN.replace("1,0,2.5", "1,,2.5"), "+z (+y) -x*2.5 -z -y", "read as 0, in column 2"),
        (",,,,\n,1,,-1,\n1,,-1,,1\n1,0,2,0,1", "+z (+y) -z*2 (-y) +z", "row 1 was read as x"),
        (CLEAN.replace("0,1,0", "6e-17,0.9999999999999998,0"), "+z (+y) -x*2.5 -z -y", "noise"),
        (CLEAN.replace("2.5", "0.3333333333333333"), "+z (+y) -x*1/3 -z -y", None),
        ("A title\n" + CLEAN, "+z (+y) -x*2.5 -z -y", "row 1 ('A title')"),
        ("0,0,0,0\n0,1,0,-1\n1,0,-1,0\n1,1,1,1", "+z +y -z -y", None),
    ],
)
def test_what_is_inferred_is_noted(text, frames, note):
    sequence = from_text(text)
    assert sequence == Sequence.from_frames(frames)
    assert note in " ".join(sequence.notes) if note else sequence.notes == ()


BOTH_WAYS = "0,0,1,0\n0,1,0,1\n-1,0,0,0\n1,0,0,1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOTH_WAYS, "reads both ways.*Label the rows or the columns"),
        ("0,0,1\n0,1,0\n-1,0,0", "reads both ways"),
        (",,,,\n,1,,-1,\n,,,,\n1,,-1,,1\n1,0,2,0,1", "reads both ways"),
        (CLEAN.replace("1,0,2.5,1,1", "20,0,50,20,20"), 'no unit.*unit="ns"'),
        (CLEAN.replace("1,0,2.5,1,1", "2e-8,0,5e-8,2e-8,2e-8"), 'no unit.*unit="s" '),
        (CLEAN.replace("2.5", "50 ns"), "column 1: the duration 1 has no unit"),
        (CLEAN.replace("2.5", '"1,250"'), "column 3, duration: '1,250' could mean 1250 or 1.250"),
        (CLEAN.replace(",", ";").replace("2.5", "1.250"), "could mean 1250 or 1.250"),
        (AXIS_ROWS + "duration (Ms),1,0,2,1,1", "milli or mega"),
        (AXIS_ROWS + "duration (MHz),1,0,2,1,1", "'MHz' is not a unit"),
        ("in us\n" + AXIS_ROWS + "duration (ns),1,0,2,1,1", "in ns, but .* in us"),
        (AXIS_ROWS + "time (ns),0,20,20,70,90", "times since the start"),
        (AXIS_ROWS + "Dauer,1,0,2,1,1", r"row 4 \('Dauer'\) holds numbers"),
        (AXIS_ROWS + "x,1,0,2,1,1", "row 1 and row 4 are both labelled as x"),
        ("z,x,why,duration\n" + TRANSPOSED, "row 1: the labels .* not all understood"),
        ("Z-Achse,X-Achse,Y-Achse,Dauer\n" + TRANSPOSED, "not all understood"),
        (CLEAN.replace("0,1,0,0,-1", "0,1,1,0,-1"), "column 3 has non-zeros in rows x and y"),
        (CLEAN.replace("0,1,0,0,-1", "0,0,0,0,-1"), r"column 2 is empty\. Put"),
        (",,,-1,,\n,1,,,,-1\n1,,,,-1,", "column 3 is empty"),
        (AXIS_ROWS + "tau,1,0,-2,1,1", r"column 4 \(frame 3\): the duration '-2' is negative"),
        ("Title\n\n" + TRANSPOSED.replace("2.5", "NaN"), r"row 5 \(frame 3\), duration: 'NaN'"),
        (CLEAN.replace("1,0,2.5,1,1", "nan,nan,nan,nan,nan"), "column 1, duration: 'nan'"),
        (CLEAN.replace("1,0,2.5,1,1", "a,b,cc,d,e"), "column 1, duration: 'a'"),
        (CLEAN.replace("0,0,-1", "0,0,-2", 1), "column 3, row x: '-2' is not"),
        (CLEAN.replace("2.5,1,1", "2.5,1"), "column 5 has no duration"),
        (CLEAN.replace("2.5", "2,5"), "column 6 is empty"),
        (CLEAN.replace("2.5", "10²"), "column 3, duration"),
        (CLEAN.replace("1,0,2.5,1,1", "0,0,0,0,0"), "Every duration"),
        ("O" + TRANSPOSED[1:], "row 1, column x: 'O'"),
        ("#N/A" + TRANSPOSED[1:], "row 1, column x: '#N/A'"),
        ("    -1\n  1     -1\n1     -1\n1 0 2 1 1", "row 1 is short of cells"),
        (CLEAN + "1,1,1,1,1", "5 × 5 cells"),
        ('"' + CLEAN, "quotation marks"),
        ("+z (+y) -w", "frame 3, '-w'"),
        ("+z*0,5 -z", "frame 1"),
        ("x,y,z,duration", "no numbers"),
        (" \n", "is empty"),
    ],
)
def test_faults_name_their_cause_and_place(text, message):
    with pytest.raises(InputError, match=message):
        from_text(text)


def test_labels_or_a_keyword_settle_an_ambiguous_matrix():
    by_columns, by_rows = (Sequence.from_frames(f) for f in ("-z (+y) (+x) +y", "(+z) +y (-x) +x"))
    rows = [row.split(",") for row in BOTH_WAYS.split()]
    assert Sequence.from_matrix(rows, frames_in="columns") == by_columns
    assert Sequence.from_matrix(rows, frames_in="rows") == by_rows
    assert from_text("x,y,z,duration\n" + BOTH_WAYS) == by_rows


def test_the_flag_may_not_contradict_the_file():
    with pytest.raises(InputError, match="in ns, but unit= in us"):
        from_text(AXIS_ROWS + "duration (ns),20,0,50,20,20", unit="us")


@pytest.mark.parametrize(
    ("words", "content", "message"),
    [
        (["m.csv"], CLEAN.replace("0,1,0,0", "0,1,1,0"), "m.csv: column 3 has non-zeros"),
        (["m.csv"], CLEAN.replace("0,1,0,0", "0,0,0,0"), "m.csv: column 2 is empty"),
        (["m.csv"], CLEAN.replace("2.5", "-1"), "m.csv: column 3: the duration '-1' is negative"),
        (["m.csv"], CLEAN.replace("2.5", "nan"), "m.csv: column 3, duration: 'nan'"),
        (["m.csv", "--tau", "25"], CLEAN, "--tau: '25' has no unit. Write it like 25ns"),
        (["m.csv", "--unit", "nz"], CLEAN, "--unit: 'nz' is not a unit"),
        (["n.csv"], CLEAN, "Did you mean m.csv?"),
        (["droid-r2d3"], "", "Did you mean 'droid-r2d2'?"),
    ],
)
def test_bad_input_exits_2(words, content, message, cli, saved):
    saved(content)
    outcome = cli("check", *words)
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.parametrize(
    "title",
    [
        "tau (ns),20\nt90 (ns),12",
        "# tau [us] = 0.02, t_pi/2 = 12 ns",
        "tau_ns,20\nt_90,12 nsec",
        "# τ: 20 nanoseconds; t90 in ns: 12",
    ],
)
@pytest.mark.parametrize("matrix", [CLEAN, AXIS_ROWS + "duration,1,0,2.5,1,1\n"])
def test_the_unit_of_a_setting_is_not_that_of_the_durations(title, matrix):
    read = from_text(f"{title}\n{matrix}")
    assert read.steps == EXPECTED.steps
    assert (read.tau, read.t90) == (Fraction(20, 10**9), Fraction(12, 10**9))


@pytest.mark.parametrize("title", ["# tau = 50", "tau,50", "# t90: 12", "# tau = 50, t90 = 12 ns"])
def test_a_setting_without_a_unit_is_refused_and_not_dropped(title):
    with pytest.raises(InputError, match=r"with no unit\. Write it like (tau = 50|t90 = 12) ns"):
        from_text(f"{title}\n{CLEAN}")
    assert from_text(f"# in units of tau = 1\n{CLEAN}").steps == EXPECTED.steps
