"""What a bench file says about wiring, the shot, calibration and limits."""

from fractions import Fraction
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from nvpulse.files import Frequency, Schema, Time, quantity
from nvpulse.sequences import Shape
from nvpulse.sequences.shapes import ShapeKind

_NS = Fraction(1, 10**9)

PHASE_LINES = ("plus_x", "plus_y", "minus_x", "minus_y")
PHASE_BITS = ("phase_90", "phase_180")
OPTICAL_ROLES = ("laser", "signal", "reference")


def _positive(value: Fraction) -> Fraction:
    if value <= 0:
        raise ValueError("must be more than zero.")
    return value


def _short(value: Fraction) -> Fraction:
    if value > 100_000 * _NS:
        raise ValueError("must be at most 100 µs.")
    return value


Positive = AfterValidator(_positive)
Volts = Annotated[Fraction, quantity("V")]
Power = Annotated[Fraction, quantity("dBm")]
Latency = Annotated[Time, AfterValidator(_short)]
ParameterPath = Annotated[str, Field(pattern=r"^\w+(\.\w+)+$")]


class Wire(Schema):
    """An output, as `instrument.port`, and how long its signal takes to act at the diamond."""

    port: Annotated[str, Field(pattern=r"^\w+\.\w+$")]
    delay: Latency = Fraction(0)

    @property
    def instrument(self) -> str:
        return self.port.partition(".")[0]

    @property
    def output(self) -> str:
        return self.port.partition(".")[2]


class SwitchWire(Wire):
    """The microwave switch, which opens `before` each pulse and closes `after` it."""

    before: Latency = Fraction(0)
    after: Latency = Fraction(0)


class Wiring(Schema):
    laser: Wire
    signal: Wire
    reference: Wire
    i: Wire | None = None
    q: Wire | None = None
    switch: SwitchWire | None = None
    plus_x: Wire | None = None
    plus_y: Wire | None = None
    minus_x: Wire | None = None
    minus_y: Wire | None = None
    phase_90: Wire | None = None
    phase_180: Wire | None = None
    trigger: Wire | None = None

    @cached_property
    def wires(self) -> dict[str, Wire]:
        """The wires that exist, by role."""
        roles = type(self).model_fields
        return {role: wire for role in roles if (wire := getattr(self, role)) is not None}

    @cached_property
    def microwave_roles(self) -> tuple[str, ...]:
        """The roles that make up the drive. Delays count from the first."""
        order = ("i", "q", *PHASE_LINES, "switch", *PHASE_BITS)
        return tuple(role for role in order if role in self.wires)

    @property
    def is_analog(self) -> bool:
        return self.i is not None

    @property
    def microwave_instrument(self) -> str:
        return self.wires[self.microwave_roles[0]].instrument

    @property
    def master(self) -> str:
        """The instrument that runs freely and drives the laser."""
        return self.laser.instrument

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        roles = set(self.microwave_roles) - {"switch"}
        is_code = roles == set(PHASE_BITS) and self.switch is not None
        if not is_code and roles not in ({"i", "q"}, set(PHASE_LINES)):
            raise ValueError(
                "wire the microwave as i and q, as plus_x, plus_y, minus_x and minus_y, "
                "or as switch, phase_90 and phase_180."
            )
        if is_code and self.switch and (self.switch.before or self.switch.after):
            raise ValueError("with a phase code the switch makes the pulse. Remove its margins.")
        ports = [wire.port for wire in self.wires.values()]
        if shared := [port for port in ports if ports.count(port) > 1]:
            raise ValueError(f"{shared[0]} is wired twice. Give each role its own port.")
        for role, wire in self.wires.items():
            home = self.microwave_instrument if role in self.microwave_roles else self.master
            if wire.instrument != home:
                raise ValueError(
                    f"{role} must be on {home}: the microwave lines share one instrument, and "
                    "so do laser, gates and trigger."
                )
        if (self.trigger is None) != (self.microwave_instrument == self.master):
            raise ValueError("wire a trigger if, and only if, two instruments share the shot.")
        return self


class ShotTimes(Schema):
    """Laser, dark time, microwaves, dark time, laser with a gate at either end, dark time."""

    polarize: Annotated[Time, Positive] = 3000 * _NS
    settle: Time = 1000 * _NS
    wait: Time = 500 * _NS
    readout: Annotated[Time, Positive] = 3000 * _NS
    gate: Annotated[Time, Positive] = 300 * _NS
    rest: Annotated[Time, Positive] = 500 * _NS

    @model_validator(mode="after")
    def _gates_fit(self) -> Self:
        if 2 * self.gate >= self.readout:
            raise ValueError("both gates must fit in readout. Shorten gate or lengthen readout.")
        if self.settle + self.wait == 0:
            raise ValueError("the two laser pulses would merge. Give settle or wait a length.")
        return self


class ShapeSettings(Schema):
    kind: ShapeKind = "square"
    width: float = 0.25
    samples: Annotated[tuple[float, ...], Field(max_length=10_000)] = ()

    @model_validator(mode="after")
    def _is_a_shape(self) -> Self:
        self.to_shape()
        return self

    def to_shape(self) -> Shape:
        return Shape(self.kind, self.width, self.samples)


class Mixer(Schema):
    """The mixer puts out (I + offset_i) + gain·(Q + offset_q)·exp(i·(90° + skew))."""

    offset_i: Volts = Fraction(0)
    offset_q: Volts = Fraction(0)
    gain: Annotated[float, Field(ge=0.1, le=10)] = 1.0
    skew: Annotated[float, Field(ge=-45, le=45)] = 0.0


class Calibration(Schema):
    """At `amplitude` and `power`, a square pulse at `resonance` turns by π/2 in `t90`."""

    t90: Annotated[Time, Positive]
    t180: Annotated[Time, Positive] | None = None
    amplitude: Annotated[Volts, Positive] | None = None
    power: Power = Fraction(0)
    resonance: Annotated[Frequency, Positive] = Fraction(2_870_000_000)
    mixer: Mixer = Mixer()

    @property
    def pi_excess(self) -> Fraction:
        """How much more drive a π pulse needs than two π/2 pulses."""
        return self.t180 / (2 * self.t90) if self.t180 else Fraction(1)


class Limits(Schema):
    """What the amplifier and the sample can take. Duty cycles are shares of a shot."""

    amplitude: Annotated[Volts, Positive] | None = None
    power: Power | None = None
    duty_cycle: Annotated[float, Field(gt=0, le=1)] = 1.0
    laser_duty_cycle: Annotated[float, Field(gt=0, le=1)] = 1.0


class Source(Schema):
    """Parameters of any QCoDeS microwave source, each as `instrument.parameter`."""

    frequency: ParameterPath
    power: ParameterPath
    output: ParameterPath | None = None


class AcField(Schema):
    """Parameters that set a field along the NV axis, in Hz, tesla and degrees.

    The field is amplitude·cos(2π·frequency·t + phase), with t = 0 when the polarising light ends.
    """

    frequency: ParameterPath
    amplitude: ParameterPath
    phase: ParameterPath


class LineSettings(Schema):
    """The simulated path to the diamond. What is left out is ideal, or as calibrated."""

    rise_time: Time = Fraction(0)
    dac_bits: Annotated[int, Field(ge=2, le=32)] | None = None
    compression: Annotated[Volts, Positive] | None = None
    mixer: Mixer | None = None
    t90: Annotated[Time, Positive] | None = None
    resonance: Annotated[Frequency, Positive] | None = None

    @model_validator(mode="after")
    def _rise_is_short(self) -> Self:
        if self.rise_time > 100 * _NS:
            raise ValueError("rise_time must be at most 100 ns.")
        return self


class Settings(Schema):
    """The `init` table of a bench file's `setup` entry."""

    format: Literal[1] = 1
    sample_rate: Annotated[Fraction, quantity("S/s"), Positive]
    wiring: Wiring
    calibration: Calibration
    shot: ShotTimes = ShotTimes()
    shape: ShapeSettings = ShapeSettings()
    intermediate_frequency: Frequency = Fraction(0)
    limits: Limits = Limits()
    source: Source | None = None
    detector: ParameterPath | None = None
    repetitions: Annotated[int, Field(ge=1, le=10**12)] = 2_000_000
    test_field: AcField | None = None
    line: LineSettings = LineSettings()

    @property
    def tick(self) -> Fraction:
        return 1 / self.sample_rate

    @model_validator(mode="after")
    def _suits_the_wiring(self) -> Self:
        if self.wiring.is_analog:
            if self.calibration.amplitude is None:
                raise ValueError("with i and q, calibration needs the amplitude that gives t90.")
            if 2 * abs(self.intermediate_frequency) >= self.sample_rate:
                raise ValueError("intermediate_frequency must be below half the sample_rate.")
        elif self.intermediate_frequency or self.shape.kind != "square":
            raise ValueError("shapes and an intermediate_frequency need i and q, not switches.")
        elif self.calibration.mixer != Mixer() or self.line.mixer or self.line.dac_bits:
            raise ValueError("mixer and dac_bits need i and q, not switches.")
        return self
