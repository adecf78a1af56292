"""What holds for any bench: whose instruments are used, the source, and being told to stop."""

import contextlib
import logging
import signal
import threading
import time

import pytest
from qcodes import validators
from qcodes.instrument import Instrument
from qcodes.parameters import create_on_off_val_mapping

import nvpulse as nv
from nvpulse.drivers import AWG70002A
from nvpulse.simulators.instruments.awg70000 import AWG70002AEmulator


@pytest.fixture
def two_labs(bench_file):
    """Two emulators, and for each a bench file that calls it `awg`."""
    with AWG70002AEmulator() as first, AWG70002AEmulator() as second:
        yield [
            (emulator, bench_file(instruments={"awg": {"init": emulator.connection}}, shot=shot))
            for emulator, shot in ((first, {"rest": "1 us"}), (second, {"rest": "2 us"}))
        ]


def test_two_benches_with_the_same_names_keep_to_their_own_instruments(two_labs):
    (first, one), (second, other) = two_labs
    with nv.load_bench(one).connect() as rig, nv.load_bench(other).connect() as later:
        assert later.instruments["setup"].metadata["shot"]["rest"] == "2 us"
        nv.upload("xy4", other, start=True)
        assert (first.is_quiet, second.is_quiet) == (True, False)
        with nv.load_bench(one).connect() as again:
            assert again.generators == rig.generators


def test_an_instrument_opened_by_hand_is_used_only_at_the_benchs_address(two_labs):
    (first, one), (second, other) = two_labs
    with contextlib.closing(AWG70002A("awg", **first.connection)) as awg:
        nv.upload("xy4", other, start=True)
        assert (first.is_quiet, second.is_quiet) == (True, False)
        with nv.load_bench(one).connect() as rig:
            assert rig.generators["awg"] is awg
        assert awg.run_state() == "Stopped"


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"])
def test_a_signal_switches_the_outputs_off(cli, two_labs, monkeypatch, caplog, name):
    number, (emulator, bench) = getattr(signal, name, None), two_labs[0]
    if number is None or signal.getsignal(number) == signal.SIG_IGN:
        pytest.skip(f"{name} does not reach this process")
    start, before = AWG70002A.start, signal.getsignal(number)

    def start_and_be_stopped(awg):
        start(awg)
        if not emulator.is_quiet:
            assert signal.getsignal(number) != signal.SIG_DFL
            signal.raise_signal(number)

    monkeypatch.setattr(AWG70002A, "start", start_and_be_stopped)
    assert cli("upload", "xy4", "--bench", bench, "--start").status == 130
    assert emulator.is_quiet
    assert "are switched off" in caplog.text
    assert signal.getsignal(number) == before


@pytest.fixture
def with_source(two_labs, bench_file):
    """Makes a source whose `output` has these arguments, and a bench that names it."""
    source = Instrument("mw")

    def make(**output):
        source.add_parameter("output", **output)
        for name in ("frequency", "power"):
            source.add_parameter(name, set_cmd=None)
        instruments = {"awg": {"init": two_labs[0][0].connection}, "mw": {"type": "my.Source"}}
        paths = {key: f"mw.{key}" for key in ("frequency", "power", "output")}
        return bench_file(instruments=instruments, source=paths)

    with contextlib.closing(source):
        yield make


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"vals": validators.Bool()}, ["False", "True"]),
        ({"vals": validators.Enum(0, 1)}, ["0", "1"]),
        ({"vals": validators.Enum("ON", "OFF")}, ["OFF", "ON"]),
        ({"val_mapping": {"on": 7, "off": 3}}, ["3", "7"]),
        ({"val_mapping": create_on_off_val_mapping("RF1", "RF0")}, ["RF0", "RF1"]),
    ],
)
def test_a_source_is_switched_in_its_own_words(with_source, arguments, expected):
    sent = []
    nv.upload("xy4", with_source(set_cmd=sent.append, **arguments), start=True)
    assert list(map(str, sent)) == expected


def test_a_source_that_stays_on_is_not_called_safe(with_source):
    with pytest.raises(nv.InstrumentError, match="NOT be confirmed for the microwave source"):
        nv.upload("xy4", with_source(set_cmd=lambda _: None, get_cmd=lambda: "ON"))


@pytest.mark.parametrize(
    ("entry", "status", "message"),
    [
        ({"init": {"timeout": "5 s", "load_timeout": "60 s"}}, 0, ""),
        ({"init": {"load_timeout": "soon"}}, 2, "init.load_timeout: 'soon'"),
        ({"init": {"timout": 5}}, 2, "'timout'. Check its type, init and parameters"),
        ({"parameters": {"nope": {"initial_value": 1}}}, 2, "'nope'. Check its type"),
    ],
)
def test_a_bad_entry_is_bad_input(cli, bench_file, entry, status, message):
    bench = bench_file(instruments={"awg": entry})
    outcome = cli("dry-run", "xy4", "--bench", bench, "--cycles", 0, "--sample", "pair")
    assert outcome.status == status
    assert message in outcome.err


def test_a_malformed_address_shows_no_traceback(cli, monkeypatch):
    monkeypatch.setattr(logging.getLogger("qcodes"), "propagate", False)  # as without pytest
    outcome = cli("upload", "xy4", "--address", "foo")
    assert "Cannot open awg at foo" in outcome.err
    assert "Traceback" not in outcome.err


def test_commands_still_on_their_way_cannot_undo_switching_off(two_labs):
    emulator, bench = two_labs[0]
    execute, carried_out = emulator.execute, threading.Event()

    def slowly(text, block):
        if text == "*WAI":
            time.sleep(0.1)
        reply = execute(text, block)
        if text == "AWGControl:RUN":
            carried_out.set()
        return reply

    with nv.load_bench(bench).connect() as rig:
        rig.load(nv.compile_sequence("xy4", bench).builds[0])
        emulator.execute = slowly
        with pytest.raises(nv.InstrumentError, match="are switched off"), rig.guarded("Starting"):
            rig.generators["awg"].write("*WAI;:OUTPut1:STATe 1;AWGControl:RUN")
            raise TimeoutError
        assert carried_out.wait(10)
        assert emulator.is_quiet
