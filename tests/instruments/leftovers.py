"""Random first contacts: an instrument as some last user left it, with some documented quirks.

`Trials(...).run(seeds)` uploads and starts for each seed, and asserts one of two outcomes. Either
the intended timeline plays, or the upload is refused with a planted cause and safe outputs.
"""

import contextlib
import json
import random
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import PureWindowsPath

import pytest

from nvpulse.compiler import polarization_shots, readout_shot
from nvpulse.drivers import load_bench
from nvpulse.errors import InstrumentError
from nvpulse.experiments.emulated.rig import make_emulator
from nvpulse.files import builtin_files, read_yaml
from nvpulse.sequences import load
from nvpulse.simulators.instruments.awg5014 import settings as awg5014
from nvpulse.simulators.instruments.awg70000 import settings as awg70000
from nvpulse.timeline import Timeline, first_difference

DOCUMENTS = PureWindowsPath(r"C:\Users\OEM\Documents")


@dataclass(frozen=True)
class Trouble:
    """`cause` matches the refusal that it may lead to. Without one, the driver must cope."""

    name: str
    plant: Callable
    cause: str | None = None


def sent(*commands, cause=None):
    def plant(emulator):
        for command in commands:
            emulator.execute(command)
            emulator.execute("*WAI")

    return Trouble("; ".join(commands), plant, cause)


def attribute(path, value, cause=None):
    *owners, name = path.split(".")

    def plant(owner):
        for each in owners:
            owner = getattr(owner, each)
        setattr(owner, name, value)

    return Trouble(f"{path} = {value}", plant, cause)


def node(path, value, cause=None):
    return Trouble(f"{path} = {value}", lambda e: e.nodes.update({path: value}), cause)


def called(method, *arguments, cause=None):
    return Trouble(f"{method}{arguments}", lambda e: e.device.calls[method](*arguments), cause)


def queued(error, cause=None):
    return Trouble(error, lambda emulator: emulator.errors.append(error), cause)


def other_path(path, *commands):
    def plant(emulator):
        emulator.paths.add(path)
        sent(f"OUTP1:PATH {path}", *commands).plant(emulator)

    return Trouble(f"path {path}", plant)


def board_with(min_ticks):
    def plant(emulator):
        emulator.board.limits = emulator.board.limits.model_copy(update={"min_ticks": min_ticks})

    return Trouble(f"min_ticks {min_ticks}", plant, "limits.min_ticks")


def laser_left_on(emulator):
    api = emulator.spinapi
    api.pb_init()
    api.pb_core_clock(500)
    api.pb_start_programming(0)
    api.pb_inst_pbonly(0xE000FF, api.CONTINUE, 0, 100)
    api.pb_inst_pbonly(0xE000FF, api.BRANCH, 0, 100)
    api.pb_stop_programming()
    api.pb_start()
    api.pb_close()


def edit_a_step(emulator):
    for name in list(emulator.sequences):
        emulator.execute(f'SLIS:SEQ:STEP1:RCO "{name}", 9')


def leave_commands_running(emulator):
    for command in ("CLOC:SRAT 1.5e9", "SOUR1:DAC:RES " + str(emulator.dac_bits)):
        emulator.execute(command)


def close_binary_port(emulator):
    emulator.servers[1].close()


def as_new(kind, emulator, driver):
    """Undo every trouble, and make the driver forget what a new connection would not know."""
    if kind.startswith("AWG"):
        emulator.finish_pending()
        emulator.execute("*RST")
        emulator.errors.clear()
        emulator.disk.files.clear()
        emulator.options = list(getattr(emulator, "fitted", ["08"]))
        emulator.slowness, emulator.needs_drive_apart = 1, False
    elif kind == "HDAWG":
        new = type(emulator)(emulator.init)
        vars(emulator).update(vars(new) | {"server": emulator.server})
    elif kind == "PulseBlaster":
        vars(emulator.board).update(vars(type(emulator)(emulator.init).board))
        emulator.library.status_error = 0
        driver.reconnect()
        driver._timings.clear()
    else:
        emulator.device.reset()
        driver.reconnect()


TEKTRONIX = [
    queued('-113,"Undefined header"'),
    Trouble("rabi_5µs.txt", lambda e: e.disk.files.update({DOCUMENTS / "rabi_5µs.txt": b""})),
    Trouble("files deleted", lambda e: e.disk.files.clear()),
    sent("SLIS:NAME? 99"),
    sent('MMEM:MSIS "D:"'),
    sent(r'MMEM:CDIR "\Temp"'),
    sent("SOUR1:VOLT 0.41"),
    sent("TRIG:SLOP NEG"),
    sent("TRIG:LEV 4.5", cause="TRIGger:LEVel"),
    sent("SOUR2:SKEW 80e-12", cause="SKEW"),
    sent("SOUR1:MARK2:DEL 90e-12", cause="DELay"),
    sent("SOUR1:MARK2:VOLT:HIGH 0.5", cause="VOLTage:HIGH"),
    sent("SOUR1:MARK2:VOLT:HIGH 1.4", "SOUR1:MARK2:VOLT:LOW 0.9", cause="VOLTage:LOW"),
    sent("SOUR1:MARK1:VOLT:HIGH 1.3"),
    attribute("slowness", 12),  # RUN then outlasts the usual timeout of 10 s
]
SEQX = [
    *TEKTRONIX,
    sent("INST:MODE FGEN", "OUTP1 1", "AWGC:RUN"),
    sent("OUTP:OFF 1"),
    sent("CLOC:SRAT 1e9"),
    sent("CLOC:JITT 1"),
    sent("CLOC:SOUR EFIX"),
    sent("CLOC:SOUR EXT", cause="CLOCk:SOURce"),
    sent("SYNC:ENAB 1", cause="SYNChronize"),
    sent("SOUR2:RMOD TRIG"),
    sent("OUTP1:WVAL FIRS", "OUTP1:WVAL:MARK2 HIGH"),
    sent('MMEM:DEL "absent.seqx"'),
    queued('550,"Lost frequency lock with External Reference source"', "Lost frequency lock"),
    queued('552,"Calibration recommended, temperature change"'),
    attribute("options", ["0"], "option 03"),
    Trouble("a step edited", edit_a_step),
    Trouble("commands running", leave_commands_running),
]
TROUBLES = {
    "AWG70002A": [
        *SEQX,
        sent("SOUR2:DAC:RES 10"),
        sent("INST:COUP:SOUR 1"),
        other_path("DCA", "SOUR1:VOLT:OFFS 0.3"),
        other_path("AC"),
    ],
    "AWG5208": [
        *SEQX,
        sent("SOUR1:DAC:RES 16"),
        sent("INST:COUP:SOUR ALL"),
        sent("SOUR1:VOLT:OFFS 0.3"),
        sent("SOUR2:DMOD MIX"),
        sent("SOUR1:DDR 1"),
        sent("OUTP7 1"),
        other_path("ACD"),
        attribute("options", ["25", "SEQ"], "option DC"),
    ],
    "AWG5014C": [
        *TEKTRONIX,
        sent("AWGC:DOUT1 1", cause="DOUTput"),
        sent("AWGC:DOUT4 1"),
        sent("SOUR2:VOLT:OFFS 0.3"),
        sent("AWGC:RMOD CONT"),
        sent("AWGC:CLOC:SOUR EXT"),
        sent("FREQ 1e9"),
        sent("INST:COUP:SOUR PAIR"),
        sent("TRIG:SOUR INT", "TRIG:WVAL LAST"),
        sent("SEQ:ELEM1:LOOP:COUN 9"),
        sent("SEQ:ELEM2:JTAR:TYPE NEXT"),
        sent("OUTP1:FILT:FREQ 20e6", cause="FILTer"),
        sent('SOUR2:COMB:FEED "ESIG"', cause="FEED"),
        attribute("needs_drive_apart", True),
        attribute("options", [], "option 08"),
    ],
    "HDAWG": [
        node("system/awg/channelgrouping", 1),
        node("system/synchronization/source", 1),
        node("system/clocks/sampleclock/freq", 1e9),
        node("system/clocks/referenceclock/source", 1),
        node("system/clocks/referenceclock/status", 1, "not locked"),
        node("awgs/0/time", 1),
        node("awgs/0/pipeliner/mode", 1),
        node("awgs/3/synchronization/enable", 1),
        node("awgs/0/outputs/1/gains/1", 0.5),
        node("awgs/0/outputs/0/amplitude", 0.5, "amplitude"),
        node("awgs/0/outputs/0/modulation/mode", 1),
        node("awgs/0/auxtriggers/0/slope", 2),
        node("sines/1/enables/0", 1),
        node("sigouts/0/range", 5.0),
        node("sigouts/1/direct", 1),
        node("sigouts/1/offset", 0.1),
        node("sigouts/6/on", 1),
        node("sigouts/0/filter", 1, "filter"),
        node("sigouts/1/delay", 5e-9, "delay"),
        node("sigouts/0/precompensation/enable", 1, "precompensation"),
        node("triggers/out/0/delay", 3e-9, "delay"),
        node("triggers/out/7/source", 17),
        queued("an old error"),
        attribute("busy_reads", 4),
    ],
    "PulseBlaster": [
        Trouble("laser left on", laser_left_on),
        attribute("board.holds_outputs", False),
        *(attribute("board.active_low", bits) for bits in (0b0010, 0b0101, 0b1111)),
        attribute("board.wired", 0b0100),
        attribute("board.clock", Fraction(400 * 10**6), "init.clock"),
        board_with(6),
        board_with(7),
        attribute("library.status_error", -2, "timed out"),
        attribute("library.status_error", -3, "timed out"),
    ],
    "PulseStreamer": [
        called("constant", (0, 255, 9000, -9000)),
        called("setTrigger", 0),
        called("setTrigger", 2, 1),
        called("setSquareWave125MHz", 1),
        called("selectClock", 1, cause="external_125MHz"),
        called("selectClock", 2),
        called("forceFinal"),
        attribute("device.underflow", True),
        Trouble("binary port closed", close_binary_port, "closed"),
    ],
}

_TEKTRONIX_FAULTS = [
    queued('1209,"Play failed, hardware failure"', "hardware failure"),
    sent("AWGC:STOP", cause="was stopped"),
    sent("OUTP1 0", cause="output is off"),
]
FAULTS_WHILE_PLAYING = {
    **dict.fromkeys(("AWG70002A", "AWG5208", "AWG5014C"), _TEKTRONIX_FAULTS),
    "HDAWG": [
        Trouble("warning", lambda e: e.warnings.append(("HOT", 1, "too hot")), "too hot"),
        node("awgs/0/enable", 0, "was stopped"),
        node("awgs/0/sequencer/program", b"// another", "another program"),
        node("awgs/0/sequencer/status", 9, "sequencer of core 1"),
        node("sigouts/0/on", 0, "output off"),
        node("system/clocks/referenceclock/status", 1, "not locked"),
    ],
    "PulseBlaster": [
        Trouble("reset", lambda e: e.board.reset(), "left its program"),
        attribute("library.status_error", -3, "timed out"),
    ],
    "PulseStreamer": [
        attribute("device.underflow", True, "ran out of data"),
        called("forceFinal", cause="was stopped"),
    ],
}


def harmful_settings(kind, emulator, program):
    """What would spoil the signal at the connector, where an emulator's playback cannot show it."""
    analog = [int(port[-1]) for port in program.ports if re.fullmatch(r"(ch|wave)\d", port)]
    markers = [(int(port[2]), int(port[-1])) for port in program.ports if "_m" in port]
    found = {}
    if kind in ("AWG70002A", "AWG5208"):
        keys = awg70000
        wanted = {keys.RUN_MODE: "CONT", keys.SKEW: "0", keys.WAITING_LEVEL: "ZERO"}
        wanted |= {keys.PATH: "DIR"} if kind == "AWG70002A" else {keys.PATH: "DCHB"}
        wanted |= {keys.DAC_MODE: "NRZ", keys.INTERPOLATION: "0"} if kind == "AWG5208" else {}
        found = {(k, c): emulator.value(k, c) != v for k, v in wanted.items() for c in analog}
        found["clock"] = emulator.value(keys.CLOCK) == "EXT"
        found["synchronized"] = emulator.value(keys.SYNCHRONIZED) != "0"
    if kind == "AWG5014C":
        wanted = {awg5014.FILTER: "9.9e+37", awg5014.FEED: '""', "[:SOURce#]:SKEW": "0"}
        found = {(k, c): emulator.value(k, c) != v for k, v in wanted.items() for c in analog}
        found["clock"] = emulator.value(awg5014.CLOCK) == "EXT"
        found["jumps"] = any(line.jumps for line in emulator.sequencer.lines)
        trigger = [emulator.execute(query) for query in ("TRIG:SOUR?", "TRIG:WVAL?")]
        found["trigger source"] = program.triggered and trigger != ["EXT", "FIRS"]
    if kind.startswith("AWG"):
        for channel, marker in markers:
            high, low, delay = (
                float(emulator.execute(f"SOUR{channel}:MARK{marker}:{key}?"))
                for key in ("VOLT:HIGH", "VOLT:LOW", "DEL")
            )
            found[channel, marker] = high < 0.9 or low > 0.4 or delay != 0
        slope, level = emulator.execute("TRIG:SLOP?"), float(emulator.execute("TRIG:LEV?"))
        found["trigger"] = program.triggered and (slope != "POS" or level > 2.5)
    if kind == "HDAWG":
        leaves = ("filter", "delay", "precompensation/enable")
        paths = [f"sigouts/{channel - 1}/{leaf}" for channel in analog for leaf in leaves]
        paths += [f"triggers/out/{int(p[-1]) - 1}/delay" for p in program.ports if "mark" in p]
        found = {p: emulator.nodes[p] for p in (*paths, "system/clocks/referenceclock/status")}
        found["started too soon"] = emulator.started_too_soon
    if kind == "PulseStreamer":
        found["clock"] = emulator.device.clock == 1
    return [what for what, is_harmful in found.items() if is_harmful]


def assert_plays(kind, emulator, program):
    playback = emulator.playback()
    assert playback is not None and playback.endless
    meant = (None, *program.shots) if program.triggered else (Timeline.chain(program.shots),)
    for intended, played in zip(meant, playback.bursts, strict=True):
        assert (intended is None) == (played is None)
        if intended:
            played = played.select(*program.ports).refined(min(played.tick, intended.tick))
            tolerance = playback.resolution * 1.001
            assert first_difference(intended.refined(played.tick), played, tolerance) is None
    if program.triggered:
        assert playback.waiting_high & set(program.ports) == program.safe_high
    assert harmful_settings(kind, emulator, program) == []


def _triggered(kind, sample_rate, **ports):
    wiring = {role: {"port": f"awg.{port}"} for role, port in ports.items()}
    return "pulseblaster-awg", {"awg": f"nvpulse.drivers.{kind}"}, sample_rate, wiring


_INVERTED = {"switch": {"invert": True}}
VARIANTS = {
    **{
        name: (name, {}, None, {})
        for name in ("awg70002a", "awg5208", "awg5014c", "hdawg", "pulseblaster", "pulsestreamer")
    },
    "pulsestreamer-iq, active low": ("pulsestreamer-iq", {}, None, _INVERTED),
    "pulseblaster, active low": ("pulseblaster", {}, None, {"laser": {"invert": True}}),
    "hdawg, active low": ("hdawg", {}, None, _INVERTED),
    "awg70002a, triggered, active low": ("pulseblaster-awg", {}, None, _INVERTED),
    "awg5014c, triggered": _triggered("AWG5014C", "1 GS/s"),
    "hdawg, triggered": _triggered("HDAWG", "2 GS/s", i="wave1", q="wave2", switch="mark1"),
}


@contextlib.contextmanager
def _named(*case):
    try:
        yield
    except BaseException as error:
        error.add_note(f"In the case {[getattr(each, 'name', each) for each in case]}")
        raise


class Trials:
    """The cases of one of the `VARIANTS`. `outcomes` counts how they ended."""

    def __init__(self, variant, folder):
        name, types, sample_rate, wiring = VARIANTS[variant]
        content = read_yaml(builtin_files("bench")[name])
        entries = content["instruments"]
        setup = entries["setup"]["init"]
        setup["sample_rate"] = sample_rate or setup["sample_rate"]
        for role, changes in wiring.items():
            setup["wiring"][role] |= changes
        for instrument, path in types.items():
            entries[instrument]["type"] = path
        (file := folder / "bench.yaml").write_text(json.dumps(content), encoding="utf-8")
        self.bench = load_bench(file)
        xy4, wahuha = load("xy4").timed("48 ns", "16 ns"), load("wahuha").timed("40 ns", "10 ns")
        shots = [readout_shot(xy4, 3)], [readout_shot(wahuha, 70)], polarization_shots(xy4, 9, "x")
        self.builds = [self.bench.build(each) for each in shots]
        self.kinds = {name: self.bench.driver(name).__name__ for name in self.bench.generators}
        self.outcomes = Counter()

    def run(self, seeds, *, over_vxi11=False):
        """The first case makes a connection of its own. To save time, the others share one."""
        first, *others = seeds
        with _named(first):
            self.attempt(*self._draw(first), over_vxi11=over_vxi11)
        name = self.bench.generators[0]
        while others:
            with self.emulated() as emulators, self.connected(emulators, over_vxi11) as rig:
                while others:
                    build, troubles, earlier, fault = self._draw(seed := others.pop(0))
                    as_new(self.kinds[name], emulators[name], rig.generators[name])
                    with _named(seed, *troubles):
                        if earlier:
                            rig.load(earlier, verify=False)
                            rig.start()
                            if not rig.generators[name].reads_back:
                                rig.generators[name].reconnect()
                                getattr(rig.generators[name], "_timings", {}).clear()
                        for trouble in troubles:
                            trouble.plant(emulators[name])
                        self._upload_and_start(rig, emulators, build, troubles, fault)
                    if any(trouble.plant is close_binary_port for trouble in troubles):
                        break  # that cannot be undone

    def attempt(self, build, troubles, earlier=None, fault=None, *, over_vxi11=False):
        """`earlier` is a build that the last user left playing."""
        with self.emulated() as emulators:
            if earlier:
                with self.connected(emulators, over_vxi11) as rig:
                    rig.load(earlier, verify=False)
                    rig.start()
            for trouble in troubles:
                trouble.plant(emulators[self.bench.generators[0]])
            with self.connected(emulators, over_vxi11) as rig, _named(*troubles):
                self._upload_and_start(rig, emulators, build, troubles, fault)

    def _draw(self, seed):
        chance, kind = random.Random(seed), self.kinds[self.bench.generators[0]]
        build, troubles = chance.choice(self.builds), chance.sample(TROUBLES[kind], 4)
        troubles = troubles[: chance.randint(0, 4)]
        if chance.random() < 0.5:  # otherwise few cases would get as far as playing
            troubles = [trouble for trouble in troubles if not trouble.cause]
        earlier = chance.choice([None, None, build, build, chance.choice(self.builds)])
        fault = chance.choice([None, chance.choice(FAULTS_WHILE_PLAYING[kind])])
        return build, troubles, earlier, fault

    @contextlib.contextmanager
    def emulated(self):
        with contextlib.ExitStack() as stack:
            yield {n: stack.enter_context(make_emulator(self.bench, n)) for n in self.kinds}

    @contextlib.contextmanager
    def connected(self, emulators, over_vxi11=False):
        """A rig takes over instruments that are open under its names."""
        entries = dict(self.bench.instruments)
        with contextlib.ExitStack() as stack:
            for name, emulator in emulators.items():
                uses_vxi11 = over_vxi11 and hasattr(emulator, "vxi11_connection")
                connection = emulator.vxi11_connection if uses_vxi11 else emulator.connection
                driver = self.bench.driver(name)(name, **entries[name].init, **connection)
                stack.callback(driver.close)
                entries[name] = entries[name].model_copy(update={"address": connection["address"]})
            yield stack.enter_context(replace(self.bench, instruments=entries).connect())

    def _upload_and_start(self, rig, emulators, build, troubles, fault):
        try:
            was_sent = rig.load(build)
            rig.start()
        except InstrumentError as refusal:
            said = str(refusal)
            assert any(trouble.cause and trouble.cause in said for trouble in troubles), said
            # A board whose status cannot be read is made safe too, but that cannot be confirmed.
            assert ("NOT be confirmed" in said) == ("timed out" in said), said
            self._assert_safe(emulators, build)
            self.outcomes["refused"] += 1
            return
        for name, emulator in emulators.items():
            assert_plays(self.kinds[name], emulator, build.uploads[name].program)
            rig.generators[name].check_playing()
        self.outcomes["played" if was_sent else "played without sending"] += 1
        if fault:
            name = self.bench.generators[0]
            fault.plant(emulators[name])
            with pytest.raises(InstrumentError, match=fault.cause), rig.guarded("The reading"):
                rig.generators[name].check_playing()
            self.outcomes["faults noticed while playing"] += 1
        else:
            rig.stop()
        self._assert_safe(emulators, build)

    def _assert_safe(self, emulators, build):
        for name, emulator in emulators.items():
            can_hold = not self.kinds[name].startswith("AWG")
            high = build.uploads[name].program.safe_high if can_hold else frozenset()
            assert emulator.resting_high == high
