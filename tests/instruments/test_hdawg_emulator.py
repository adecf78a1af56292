"""The emulated HDAWG against the vendor's compiler, and the traps that it sets."""

import contextlib
import io
import json
import re
from fractions import Fraction

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile
from hypothesis import given, settings
from hypothesis import strategies as st
from zhinst.seqc_compiler import compile_seqc
from zhinst.utils import convert_awg_waveform

from nvpulse.simulators.instruments.hdawg import HDAWGEmulator
from nvpulse.simulators.instruments.hdawg.seqc import SeqcError, read_seqc
from nvpulse.simulators.instruments.hdawg.server import DataServer
from nvpulse.simulators.instruments.hdawg.stacking import stacked
from nvpulse.timeline import Block, Timeline, repeated

PLAY = "playWave(1, a, 2, b);"


def declared(length, markers="true, false"):
    waves = "".join(f"wave {name} = placeholder({length}, {markers});" for name in "ab")
    return f"{waves} assignWaveIndex(1, a, 2, b, 0);"


def binary(source):
    return compile_seqc(source, "HDAWG8", "", 0, samplerate=2.4e9)[0]


def section(source, name):
    return ELFFile(io.BytesIO(binary(source))).get_section_by_name(name).data().decode()


def playing(*sources, synchronised=True):
    emulator = HDAWGEmulator()
    for core, source in enumerate(sources):
        emulator.write(f"awgs/{core}/elf/data", binary(source))
        emulator.write(f"awgs/{core}/synchronization/enable", synchronised)
        emulator.write(f"awgs/{core}/enable", 1)
    assert emulator.errors == []
    return emulator


def fill(emulator, core, length, markers):
    vector = convert_awg_waveform(np.ones(length), -np.ones(length), np.full(length, markers))
    emulator.write(f"awgs/{core}/waveform/waves/0", vector)


@pytest.mark.parametrize("length", [1, 31, 32, 33, 47, 48, 1001])
def test_illegal_lengths_are_extended_as_the_compiler_does(length):
    source = f"{declared(length)} {PLAY} playZero({length});"
    wave = int(json.loads(section(source, ".waveforms"))["waveforms"][0]["length"])
    zero = int(re.search(r"wvfs 0, R0, (\d+)", section(source, ".asm"))[1])
    assert playing(source).playback().bursts[0].length == wave + zero


def test_counts_and_lengths_wrap_as_in_the_compiler():
    source = f"repeat ({2**32 + 5}) {{ playZero(256); }} playZero({2**31});"
    assert re.search(r"R0, 5\n.*R0, 256\n.*R0, 32\n", section(source, ".asm"), re.DOTALL)
    assert playing(source).playback().bursts[0].length == 5 * 256 + 32


@pytest.mark.parametrize(("bits", "high"), [(1, [4]), (2, []), (4, [6]), (15, [4, 6])])
def test_a_mark_output_carries_the_declared_bit_that_is_its_source(bits, high):
    emulator = playing(declared(64) + PLAY)
    fill(emulator, 0, 64, bits)

    def is_high(source):
        emulator.write("triggers/out/0/source", source)
        return bool(emulator.playback().bursts[0].high_spans("mark1"))

    assert [source for source in (*range(8), 18) if is_high(source)] == high


def test_levels_follow_switch_and_range():
    emulator = playing(declared(64) + PLAY)
    fill(emulator, 0, 64, 0)
    emulator.write("sigouts/0/on", 1)
    emulator.write("sigouts/0/range", 0.5)
    levels = emulator.playback().bursts[0].select("wave1", "wave2").window().levels
    assert levels.tolist() == [[0.3], [0.0]]


def test_stopping_the_core_does_not_make_a_marker_safe():
    emulator = playing(declared(64) + PLAY)
    emulator.write("triggers/out/1/source", 6)
    emulator.write("awgs/0/enable", 0)
    assert not emulator.is_quiet
    emulator.write("triggers/out/1/source", 18)
    assert emulator.is_quiet


@pytest.mark.parametrize("synchronised", [True, False])
def test_cores_start_together_only_if_synchronised(synchronised):
    source = f"{declared(256)} while (true) {{ {PLAY} playZero(256); }}"
    emulator = playing(source, source, synchronised=synchronised)
    for core in (0, 1):
        fill(emulator, core, 256, 1)
        emulator.write(f"triggers/out/{2 * core}/source", 4)
    (line,) = emulator.playback().bursts
    assert (line.high_spans("mark1") == line.high_spans("mark3")) == synchronised


def test_an_idle_core_blocks_those_synchronised_with_it():
    emulator = playing("playZero(64);")
    emulator.write("awgs/3/synchronization/enable", 1)
    assert emulator.playback() is None


def test_cores_that_drift_apart_do_not_loop():
    sources = [f"while (true) {{ playZero({length}); }}" for length in (256, 256, 272)]
    assert playing(*sources[:2]).playback().endless
    assert not playing(*sources).playback().endless


def test_a_short_loop_leaves_gaps():
    assert playing("repeat (10) { playZero(32); }").playback().bursts[0].length > 320


def test_a_full_cache_leaves_gaps():
    source = "".join(
        f"wave a{k} = placeholder(4096, false, false); wave b{k} = placeholder(4096, false, false);"
        f"assignWaveIndex(a{k}, b{k}, {k}); playWave(a{k}, b{k});"
        for k in range(129)
    )
    assert playing(source).playback().bursts[0].length > 129 * 4096


@pytest.mark.parametrize(
    ("node", "value", "message"),
    [
        ("waveform/waves/0", np.zeros(2 * 64, np.uint16), "size of waveform 0"),
        ("waveform/waves/0", np.zeros(3 * 64), "size of waveform 0"),
        ("waveform/waves/1", np.zeros(3 * 64, np.uint16), "no waveform 1"),
        ("elf/data", b"\x7fELF", "damaged"),
        ("elf/data", binary("setTrigger(1);"), "does not play 'setTrigger(1);'"),
    ],
    ids=["short", "floats", "no slot", "damaged", "unknown statement"],
)
def test_refusals_go_to_the_error_list(node, value, message):
    emulator = playing(declared(64) + PLAY)
    emulator.write(f"awgs/0/{node}", value)
    assert message in emulator.read("raw/error/json/errors")


def test_the_limits_of_the_bench_file_hold():
    emulator = HDAWGEmulator({"limits": {"memory_samples": 32}})
    emulator.write("awgs/0/elf/data", binary(declared(64) + PLAY))
    emulator.write("awgs/0/enable", 1)
    assert emulator.errors == ["the waveforms do not fit in memory"]
    assert emulator.playback() is None


WORDS = [declared(40), PLAY, "playZero(", "repeat(", "while(true){", "waitDigTrigger(1);", "9" * 30]
WORDS += ["3", ");", "){", "}", "/*", "*/", "//", "\n", "²", "٣", ";"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(WORDS), max_size=25))
def test_any_text_is_read_or_refused(words):
    with contextlib.suppress(SeqcError):
        program = read_seqc("".join(words))
        assert all(slot.length == 48 for slot in program.slots.values())


@pytest.mark.parametrize("source", ["}", "repeat(2){", "repeat(2){" * 999, PLAY, "playZero(٣);"])
def test_broken_text_is_refused(source):
    with pytest.raises(SeqcError):
        read_seqc(source)


GOOD = binary(declared(64) + PLAY)


@settings(max_examples=60)
@given(st.integers(0, len(GOOD) - 1), st.integers(1, 255))
def test_a_damaged_elf_is_loaded_or_refused(at, change):
    emulator = HDAWGEmulator()
    emulator.write("awgs/0/elf/data", GOOD[:at] + bytes([GOOD[at] ^ change]) + GOOD[at + 1 :])
    assert emulator.read("awgs/0/ready") == (not emulator.errors)


blocks = st.lists(st.tuples(st.integers(1, 9), st.integers(0, 2)), min_size=1, max_size=3).map(
    lambda runs: Block.of([ticks for ticks, _ in runs], [[level for _, level in runs]])
)
loops = st.builds(repeated, st.lists(blocks, min_size=1, max_size=2), st.integers(1, 30))
lines = st.lists(loops, min_size=1, max_size=3).map(
    lambda parts: Timeline(Fraction(1), ("x",), sum(parts, ()))
)


@given(st.lists(lines, min_size=1, max_size=3))
def test_stacking_equals_the_samples_side_by_side(several):
    rows = [line.window().to_samples()[0] for line in several]
    expected = [np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows]
    np.testing.assert_array_equal(stacked(several).window().to_samples(), expected)


def test_a_wildcard_gets_many_nodes_as_a_snapshot_asks_for_them():
    server = DataServer(HDAWGEmulator())
    server.is_open = True
    server.set("/dev8000/sigouts/1/on", 1)
    reply = server.get("dev8000/*", flat=True, excludevectors=True)
    assert [reply[f"/dev8000/sigouts/{k}/on"]["value"] for k in range(3)] == [[0], [1], [0]]
    assert all("value" in node for node in reply.values())
    assert len(server.get("/dev8000/sigouts/*/on", flat=True)) == 8
