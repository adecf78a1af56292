"""The qudi plug-in, run against a stand-in for the few qudi classes that it uses."""

import sys
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nvpulse.errors import InputError
from nvpulse.handover import to_qudi
from nvpulse.sequences import Sequence, load
from nvpulse.theory import xxz


@dataclass
class Element:
    init_length_s: float
    amplitude: float = 0
    phase: float = 0
    laser: bool = False


@dataclass
class Ensemble:
    name: str
    rotating_frame: bool
    block_list: list = field(default_factory=list)

    def append(self, entry):
        assert entry[1] >= 0
        self.block_list.append(entry)


class Base:
    microwave_channel, microwave_frequency, microwave_amplitude = "a_ch1", 2.87e9, 0.2
    rabi_period, sample_rate, laser_length, wait_time = 40e-9, 4e9, 3e-6, 1e-6

    def __init__(self, **settings):
        self.warnings = []
        self.log = SimpleNamespace(warning=self.warnings.append)
        vars(self).update(settings)

    def _get_idle_element(self, length, increment):
        assert increment == 0
        return Element(length)

    def _get_mw_element(self, length, increment, amp, freq, phase):
        assert (increment, freq) == (0, self.microwave_frequency)
        return Element(length, amp, phase)

    def _get_laser_gate_element(self, length, increment):
        return Element(length, laser=True)

    def _get_delay_gate_element(self):
        return Element(500e-9)

    def _add_trigger(self, created_blocks, block_ensemble):
        self.triggered = block_ensemble

    def _add_metadata_to_settings(self, block_ensemble, **metadata):
        self.metadata = metadata


@pytest.fixture
def play(monkeypatch):
    """Runs a sequence's plug-in, and returns the generator and every element in playing order."""
    classes = SimpleNamespace(
        PredefinedGeneratorBase=Base, PulseBlock=SimpleNamespace, PulseBlockEnsemble=Ensemble
    )
    monkeypatch.setitem(sys.modules, "qudi.logic.pulsed.pulse_objects", classes)

    def run(sequence, settings=(), **fields):
        module = {}
        exec(to_qudi(sequence).encode("ascii"), module)
        generator = module["Generator"](**dict(settings))
        (method,) = (name for name in dir(generator) if name.startswith("generate_"))
        blocks, (ensemble,), sequences = getattr(generator, method)(**fields)
        assert ensemble.rotating_frame and generator.triggered is ensemble and not sequences
        named = {block.name: block.element_list for block in blocks}
        generator.title = module["SEQUENCE"]
        return generator, [
            e for name, extra in ensemble.block_list for e in named[name] * (extra + 1)
        ]

    return run


def readouts(generator, elements):
    spin = np.array([0, 0, 1.0])
    for element in elements:
        if element.laser:
            yield spin[2]
            spin = np.array([0, 0, 1.0])
        turns = element.amplitude / 0.2 * element.init_length_s / generator.rabi_period
        axis = np.array([np.cos(np.radians(element.phase)), np.sin(np.radians(element.phase)), 0])
        spin = Rotation.from_rotvec(2 * np.pi * turns * axis).apply(spin)


@pytest.mark.parametrize("axis", "xyz")
@pytest.mark.parametrize("pulses", ["tau 90@+x tau 90@+y", "tau 180@30 tau*2", "tau 45@+y"])
def test_an_ideal_spin_returns_after_every_count(pulses, axis, play):
    generator, elements = play(
        Sequence.from_pulses(pulses),
        {"rabi_period": 41.3e-9},
        prepare=axis,
        cycles_step=1,
        num_of_points=5,
    )
    assert list(readouts(generator, elements)) == pytest.approx([1, -1] * 5)


@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_the_cycles_played_are_the_cycles_asked_for(count, play):
    timed = xxz(load("droid-r2d2").timed(), "0.5")
    generator, elements = play(
        timed, prepare="z", cycles_start=count, num_of_points=1, alternating=False
    )
    played = [(e.init_length_s * 1e9, e.phase) for e in elements[:-3]]
    cycle = [(float(t) * 1e9, float(getattr(step, "phase", 0))) for step, t in timed.timed_steps()]
    np.testing.assert_allclose(played, cycle * count)
    assert generator.metadata["controlled_variable"] * 1e9 == pytest.approx([count * 2160])
    assert generator.warnings == []


def test_gaps_stay_in_proportion_on_a_coarse_grid(play):
    generator, elements = play(load("xy8"), {"sample_rate": 1e9}, cycles_start=1, num_of_points=1)
    gaps = [e.init_length_s * 1e9 for e in elements[1:18] if not e.amplitude]
    assert gaps == pytest.approx([13, *[26] * 7, 13])
    assert generator.warnings == ["nvpulse_xy8: tau of 25 ns lasts 26 ns."]


@pytest.mark.parametrize(
    ("settings", "fields", "message"),
    [
        ({"microwave_channel": "d_ch1"}, {}, "digital microwave channel"),
        ({"rabi_period": 100e-9}, {}, "t90 is 25 ns or more"),
        ({}, {"tau": 30e-9}, "Export them again"),
        ({}, {"prepare": "w"}, "x, y or z"),
        ({}, {"cycles_step": -1}, "negative"),
        ({"sample_rate": 1e7}, {}, "too short"),
    ],
)
def test_the_plug_in_refuses_what_it_cannot_play(settings, fields, message, play):
    with pytest.raises(ValueError, match=message):
        play(xxz(load("droid-r2d2").timed(), "0.5"), settings, **fields)


def test_a_rotation_that_never_repeats_is_refused():
    with pytest.raises(InputError, match="never repeats"):
        to_qudi(Sequence.from_pulses("tau 30@+x tau 30@+y"))


def test_a_hostile_name_stays_text(play):
    name = '"""\'\nraise SystemExit # $steps {x} \\ <τ>\x00'
    generator, _ = play(replace(load("xy8"), name=name))
    assert generator.title == name
