"""The PulseBlaster's emulator, driven through the `spinapi` wrapper as a lab's script would."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nvpulse.drivers import PulseBlaster
from nvpulse.errors import LimitError
from nvpulse.simulators.instruments.pulseblaster import PulseBlasterEmulator

ON = 0xE00000
CONTINUE, STOP, LOOP, END_LOOP, JSR, RTS, BRANCH, LONG_DELAY, WAIT = range(9)


def started(*words, megahertz=500, **limits):
    emulator = PulseBlasterEmulator({"clock": "500 MHz", "limits": limits})
    api = emulator.spinapi
    api.pb_init()
    api.pb_core_clock(megahertz)
    api.pb_start_programming(api.PULSE_PROGRAM)
    assert [api.pb_inst_pbonly(*word) for word in words] == list(range(len(words)))
    api.pb_stop_programming()
    api.pb_reset()
    api.pb_start()
    return emulator


def pulse(flags, nanoseconds, **options):
    emulator = started((flags, CONTINUE, 0, nanoseconds), (0, BRANCH, 0, 100), **options)
    return emulator.playback().bursts[0].high_spans("d0")


@pytest.mark.parametrize(
    ("flags", "nanoseconds", "spans"),
    [
        (0x000001, 100, []),
        (0xE00001, 100, [(0, 50)]),
        (0x600001, 20, [(0, 3)]),
        (0xE00001, 9, [(0, 5)]),
        (0xE00001, 516, [(0, 258)]),
        (0xE00001, 1028, [(0, 513)]),
        (0xE00001, 1540, [(0, 769)]),
    ],
)
def test_dead_outputs_silent_rounding_and_the_lost_tick(flags, nanoseconds, spans):
    assert pulse(flags, nanoseconds) == spans


def test_the_library_believes_whatever_clock_it_is_told():
    assert pulse(ON | 1, 100, megahertz=400) == [(0, 40)]


@pytest.mark.parametrize(
    "word",
    [
        (ON, CONTINUE, 0, 8),
        (ON, CONTINUE, 0, -100),
        (ON, CONTINUE, 0, float("nan")),
        (ON, LOOP, 0, 100),
        (ON, LOOP, 2**20 + 1, 100),
        (ON, LONG_DELAY, 1, 100),
        (ON, 9, 0, 100),
        (1 << 24, CONTINUE, 0, 100),
    ],
)
def test_the_library_refuses(word):
    with pytest.raises(RuntimeError, match=r"too short|out of range"):
        started(word)


@pytest.mark.parametrize(
    ("words", "limits", "fault"),
    [
        ([(ON, CONTINUE, 0, 20)], {}, "word 1: it was never programmed"),
        ([(ON, JSR, 0, 20)], {}, "call stack overflows"),
        ([(ON, LOOP, 2, 20), (ON, BRANCH, 0, 20)], {}, "loop stack overflows"),
        ([(ON, RTS, 0, 20)], {}, "no call"),
        ([(ON, END_LOOP, 0, 20)], {}, "no open loop"),
        ([(ON, WAIT, 0, 20)], {}, "must follow"),
        ([(ON, CONTINUE, 0, 10), (ON, STOP, 0, 20)], {}, "must follow"),
        ([(ON, BRANCH, 0, 2000)], {"max_ticks": 256}, "cannot time 1000 ticks"),
        ([(0x200001, BRANCH, 0, 20)], {"short_pulses": False}, "no short pulse"),
        ([(ON, LOOP, 2000, 20)], {"repeats": 1024}, "overflows the counter"),
    ],
)
def test_an_undefined_program_is_neither_endless_nor_quiet(words, limits, fault):
    emulator = started(*words, **limits)
    assert fault in emulator.board.trace.fault
    assert not emulator.playback().endless and not emulator.is_quiet


def test_a_word_that_is_too_short_for_the_board_runs_late():
    assert started((ON, BRANCH, 0, 12), min_ticks=7).playback().bursts[0].length == 7


def test_words_past_the_memory_overwrite_the_first():
    emulator = started(*[(ON, CONTINUE, 0, 20)] * 16, (ON | 1, BRANCH, 0, 20), words=16)
    assert emulator.playback().bursts[0].length == 10


@pytest.mark.parametrize("holds", [True, False])
def test_a_bare_stop_may_leave_the_laser_on_and_closing_stops_nothing(holds):
    emulator = started((ON | 1, CONTINUE, 0, 100), (ON, BRANCH, 0, 100))
    emulator.board.holds_outputs = holds
    emulator.spinapi.pb_close()
    assert emulator.playback().endless
    emulator.spinapi.pb_init()
    emulator.spinapi.pb_stop()
    assert emulator.playback() is None and emulator.is_quiet != holds


def test_stop_ignores_its_own_flags_and_needs_a_reset():
    emulator = started((ON | 1, CONTINUE, 0, 100), (ON, STOP, 0, 100))
    emulator.spinapi.pb_start()
    assert emulator.spinapi.pb_read_status()["stopped"] and not emulator.is_quiet


def tick_by_tick(words):
    """The levels of d0 until the first STOP or return to the start, with real counters."""
    levels, address, loops, returns, again = [], 0, [], [], False
    while len(levels) < 3000:
        flags, opcode, data, nanoseconds = words[address]
        if opcode == STOP:
            return levels
        ticks = nanoseconds // 2 * (data if opcode == LONG_DELAY else 1)
        high = ticks if flags >= ON else flags >> 21
        levels += [flags & 1] * high + [0] * (ticks - high)
        loops += [data] if opcode == LOOP and not again else []
        returns += [address + 1] if opcode == JSR else []
        if opcode == END_LOOP:
            loops[-1] -= 1
        again = opcode == END_LOOP and loops[-1] > 0
        if opcode == END_LOOP and not again:
            loops.pop()
        jumps = again or opcode in (JSR, BRANCH)
        address = data if jumps else returns.pop() if opcode == RTS else address + 1
        if (address, loops, returns) == (0, [], []):
            return levels
    return None


@st.composite
def programs(draw):
    """Well-formed, with loops in and around a subroutine, and perhaps one word then spoilt."""
    words = []

    def add(opcode, data=0):
        flags = draw(st.sampled_from([ON, ON | 1, ON | 1, 0x400001]))
        words.append(
            (flags | (ON if opcode == LONG_DELAY else 0), opcode, data, 2 * draw(st.integers(6, 9)))
        )

    def body(opcodes):
        for opcode in draw(st.lists(st.sampled_from(opcodes), max_size=3)):
            start = len(words)
            add(opcode, {LOOP: draw(st.integers(1, 3)), LONG_DELAY: 2, JSR: 1}.get(opcode, 0))
            if opcode == LOOP:
                body(opcodes[1:])
                add(END_LOOP, start)

    add(CONTINUE)
    body([LOOP, CONTINUE, LONG_DELAY])
    add(RTS)
    words[0] = (ON, BRANCH, len(words), 20)
    body([LOOP, LOOP, JSR, CONTINUE, WAIT])
    add(draw(st.sampled_from([BRANCH, STOP])))
    if draw(st.booleans()):
        at = draw(st.integers(0, len(words) - 1))
        words[at] = (ON | 1, draw(st.integers(0, 8)), draw(st.integers(2, len(words) + 1)), 20)
    return words


@settings(max_examples=120)
@given(programs())
def test_random_programs_play_as_on_real_counters_or_are_refused_by_the_driver(words):
    emulator = started(*words)
    trace, bursts = emulator.board.trace, emulator.playback().bursts
    if trace.ending in ("restarts", "stops") and (expected := tick_by_tick(words)):
        samples = [burst.select("d0").window().to_samples()[0] for burst in bursts if burst]
        assert [level for part in samples for level in part] == expected
    if trace.fault:
        emulator.close()
        timed = [(*word[:3], f"{word[3]} ns") for word in words]
        with (
            contextlib.closing(PulseBlaster("b", clock=500e6, **emulator.connection)) as blaster,
            pytest.raises(LimitError),
        ):
            blaster.load_instructions(timed)
