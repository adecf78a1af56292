"""The Pulse Streamer's emulator, against the vendor's unchanged client and against junk."""

import base64
import contextlib
import json
import socket
import struct

import numpy as np
import pulsestreamer as vendor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nvpulse.drivers import PulseStreamer
from nvpulse.errors import InputError
from nvpulse.simulators.instruments.pulsestreamer import PulseStreamerEmulator, network
from nvpulse.simulators.instruments.pulsestreamer.outputs import one_run


@pytest.fixture(params=["1.0.2", "2.1.0"])
def emulator(request):
    with PulseStreamerEmulator({"limits": {"steps": 50}}, firmware=request.param) as emulator:
        yield emulator


@pytest.fixture
def stock(emulator, monkeypatch):
    # Given an IP address, the vendor's client neither broadcasts nor looks a name up.
    if ":" in (address := emulator.connection["address"]):
        pytest.skip("the fixed ports, which the vendor's client needs, are taken")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "*")
    return vendor.PulseStreamer(address)


def packed(steps):
    return b"".join(struct.pack("<IBhh", *step) for step in steps)


def test_a_stream_starts_at_once_and_is_padded_sampled_and_filtered(stock, emulator):
    # For JSON-RPC, the steps are packed as the clients of that firmware's day did.
    stock.enc = lambda steps: base64.b64encode(steps.getData(as_ndarray=True).byteswap().tobytes())
    sequence = stock.createSequence()
    sequence.setDigital(0, [(20, 0), (10, 1)])
    sequence.setDigital(1, [(30, 0), (2, 1), (8, 0), (3, 1), (57, 0)])
    sequence.setAnalog(1, [(10, 0), (15e-9 * 1e9, -0.5), (8, 0)])
    stock.stream(sequence)
    (run,) = emulator.playback().bursts
    assert run.length == 104
    assert run.high_spans("d0") == [(20, 104)]
    assert run.high_spans("d1") == [(40, 43)]
    assert run.high_spans("a1") == [(16, 24)]
    assert run.select("a1").window(16, 17).levels[0, 0] == pytest.approx(-0.5, abs=2e-5)


def test_triggers_and_final_states(stock, emulator):
    stock.setTrigger(vendor.TriggerStart.SOFTWARE, vendor.TriggerRearm.MANUAL)
    stock.stream([(8, [0], 0, 0)], final=vendor.OutputState([0, 2], 1, 0))
    assert (stock.hasSequence(), stock.isStreaming(), emulator.is_quiet) == (True, False, True)
    stock.startNow()
    assert stock.isStreaming()
    stock.forceFinal()
    stock.startNow()
    assert stock.hasFinished()
    assert (emulator.device.idle_state, emulator.is_quiet) == ((5, 32767, 0), False)
    assert stock.rearm()
    stock.startNow()
    assert stock.isStreaming()
    stock.constant()
    assert (stock.hasSequence(), emulator.is_quiet) == (False, True)
    assert stock.getSerial() != stock.getFPGAID()


def test_too_many_steps_are_refused(stock):
    with pytest.raises(Exception, match=r"error code|Invalid params"):
        stock.stream([(8, [0], 0, 0)] * 51)
    assert not stock.hasSequence()


@pytest.mark.parametrize("is_like_macos", [False, True])
def test_emulators_run_side_by_side(is_like_macos, monkeypatch):
    listen = network.LoopbackServer

    def only_one_address(serve, host, port):
        if host != "127.0.0.1":
            raise InputError("Cannot assign requested address")
        return listen(serve, host, port)

    if is_like_macos:
        monkeypatch.setattr(network, "LoopbackServer", only_one_address)
    with PulseStreamerEmulator() as first, PulseStreamerEmulator() as second:
        with contextlib.closing(PulseStreamer("second", **second.connection)) as streamer:
            streamer.load_patterns({"d0": [("8 ns", 1)]})
            streamer.start()
            assert streamer.client.is_socket_alive()
        assert (first.is_quiet, second.is_quiet) == (True, False)
        assert not is_like_macos or second.connection["address"].startswith("127.0.0.1:")


steps = st.tuples(
    st.sampled_from([8, 16, 2**23 + 8, 2**24 + 8]), st.integers(0, 3), st.sampled_from([0, -5])
)
stretches = st.tuples(st.lists(steps, min_size=1, max_size=9), st.sampled_from([1, 2, 40, 300]))


@settings(max_examples=60)
@given(st.lists(stretches, min_size=1, max_size=4), st.sampled_from([1, 3]))
def test_finding_loops_changes_no_level(stretches, passes):
    flat = [step for body, count in stretches for step in body * count] * passes
    played = one_run(packed((ns, mask, 0, code) for ns, mask, code in flat), 3).window()
    lengths, masks, codes = np.array(flat).T
    ends = np.cumsum(lengths)
    assert played.length == ends[-1]
    for ticks in (ends - lengths, ends - 1):
        levels = played.levels_at(ticks)
        assert np.array_equal(levels[0] + 2 * levels[1], masks)
        assert np.allclose(levels[9] * 32767, codes)


def test_long_cycles_with_repeats_inside_are_found():
    rng = np.random.default_rng(0)
    cycle = [(8, 1, 0, 0), (8, 0, 0, 0)] * 20 + [
        (8, 2, int(a), 0) for a in rng.integers(9, size=400)
    ]
    run = one_run(packed([(999, 4, 0, 0), (1, 4, 0, 0)] + cycle * 200 + [(80, 0, 0, 0)]), 3)
    assert sum(len(block.ticks) for block, _ in run.blocks()) < 3 * len(cycle)


value = st.sampled_from(
    [None, 0, 1, -1, 2**70, 0.5, "", "é", "CAAAAAEAAAAA", {}, [], [0, 0, 0, 0], [0, 256, "", 0]]
)
values = value | st.lists(value, max_size=4)


@settings(max_examples=100)
@given(st.data())
def test_any_call_gets_a_result_or_an_error(data):
    emulator = PulseStreamerEmulator()
    method = data.draw(st.sampled_from(["stream"] * 9 + [*emulator.device.calls, "nothing"]))
    request = {"method": method, "id": 1, "params": data.draw(values)}
    message = data.draw(st.sampled_from([request] * 5 + [[request], request | {"id": []}]))
    reply = json.loads(emulator.answer_rpc(json.dumps(message).encode()))
    assert ("result" in reply) != ("error" in reply)


@settings(max_examples=100)
@given(st.data())
def test_any_binary_body_is_refused_or_plays(data):
    body = bytearray(
        struct.pack("<qQ2h4BQ", -1, 3, *[0] * 7) + packed([(8, 1, 0, 0)] * 3) + bytes(5)
    )
    start = data.draw(st.integers(0, len(body) - 1))
    body[start : start + 4] = data.draw(st.binary(min_size=4, max_size=4) | st.binary(max_size=5))
    emulator = PulseStreamerEmulator()
    if emulator.answer_binary(0, bytes(body)):
        assert emulator.is_quiet
    else:
        assert emulator.device.sequence.all_runs.length % 8 == 0


@pytest.mark.parametrize(
    ("port", "junk"),
    [
        (0, b"\xff\x00\r\n\r\n"),
        (0, b"POST /json-rpc HTTP/1.1\r\nContent-Length: -1\r\n\r\n"),
        (0, b"POST /json-rpc HTTP/1.1\r\nContent-Length: 9000\r\n\r\n" + b"[" * 9000),
        (0, b"POST /json-rpc HTTP/1.1\r\nContent-Length: 3\r\n\r\n\xff\xfe{"),
        (1, bytes(32)),
        (1, struct.pack("<4I2Q", 0x53504953, 1, 0, 0, 2**60, 0)),
        (1, struct.pack("<4I2Q", 0x53504953, 1, 0, 0, 64, 0) + bytes(40)),
    ],
    ids=range(7),
)
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_junk_on_a_port_leaves_the_emulator_serving(port, junk):
    with PulseStreamerEmulator() as emulator:
        server = emulator.servers[port]
        with socket.create_connection((server.host, server.port), timeout=10) as client:
            client.sendall(junk)
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_WR)
                client.recv(1000)
        with contextlib.closing(PulseStreamer("after", **emulator.connection)) as streamer:
            assert not streamer.has_sequence()
