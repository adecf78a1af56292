"""The `wiring` table: which output does what."""

import re
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from nvpulse.compiler.schema.fields import Latency, Positive
from nvpulse.errors import quote, suggest
from nvpulse.files import Schema, Time

PHASE_LINES = ("plus_x", "plus_y", "minus_x", "minus_y")
"""The phases 0°, 90°, 180° and 270°, and the roles of switches that each pass one of them."""
PHASE_BITS = ("phase_90", "phase_180")
ANALOG_ROLES = ("i", "q")

_BINARY_CODE = ((), ("phase_90",), ("phase_180",), PHASE_BITS)
_TAKEN_NAMES = ("x", "y", "shot", "time_s", "sample_rate_hz", "mw_switch", "microwave", "program")
"""By the drive's own channels, the columns of an export, and the places of a mismatch."""


def _as_words(value: Any) -> Any:
    """One word is a list of one. Letter case does not count."""
    words = [value] if isinstance(value, str) else value
    if not isinstance(words, list | tuple):
        return words
    return [word.strip().lower() if isinstance(word, str) else word for word in words]


Section = Literal[
    "polarize", "settle", "microwaves", "wait", "readout", "signal", "reference", "laser", "pulses"
]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_words)]


class Wire(Schema):
    """An output, as `instrument.port`, and how long its signal takes to act at the diamond.

    With `invert` the line is active low, and so rests high.
    """

    port: Annotated[str, Field(pattern=r"^\w+\.\w+$")]
    delay: Latency = Fraction(0)
    invert: bool = False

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


class SyncWire(Wire):
    """Active from the start of a pass's first laser pulse, to its end or for `length`."""

    length: Annotated[Time, Positive] | None = None


class NamedWire(SwitchWire):
    """A further line. It is active `during` sections of the shot, or as the `phases` table says.

    It starts `before` each section, and ends `after` it or when it has lasted for `length`.
    """

    during: Annotated[tuple[Section, ...], BeforeValidator(_as_words)] = ()
    length: Annotated[Time, Positive] | None = None

    @property
    def follows_pulses(self) -> bool:
        return "pulses" in self.during

    @model_validator(mode="after")
    def _has_one_meaning(self) -> Self:
        if self.follows_pulses and len(set(self.during)) > 1:
            raise ValueError("pulses cannot be combined with other sections. Use microwaves.")
        if self.length and (self.after or self.follows_pulses or not self.during):
            raise ValueError("length needs a section other than pulses, and replaces after.")
        return self


class PhaseTable(Schema):
    """The lines that are active in a pulse of each phase. A phase left out cannot be played."""

    plus_x: Names
    plus_y: Names | None = None
    minus_x: Names | None = None
    minus_y: Names | None = None


class Wiring(Schema):
    laser: Wire
    signal: Wire | None = None
    reference: Wire | None = None
    gate: Wire | None = None
    sync: SyncWire | None = None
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
    lines: Annotated[dict[str, NamedWire], Field(max_length=32)] = Field(default_factory=dict)
    phases: PhaseTable | None = None

    @cached_property
    def wires(self) -> dict[str, Wire]:
        """The wires that exist, by role. The role of a further line is its name."""
        fields = {role: getattr(self, role) for role in type(self).model_fields}
        return {role: wire for role, wire in fields.items() if isinstance(wire, Wire)} | self.lines

    @cached_property
    def phase_roles(self) -> tuple[str, ...]:
        """The digital lines that choose a pulse's phase."""
        named = (name for name, line in self.lines.items() if not line.during)
        return self._wired(*PHASE_LINES, *PHASE_BITS, *named)

    @cached_property
    def following_roles(self) -> tuple[str, ...]:
        """The further lines that are active with every pulse, like a second switch."""
        return tuple(name for name, line in self.lines.items() if line.follows_pulses)

    @cached_property
    def microwave_roles(self) -> tuple[str, ...]:
        """The roles that make up the drive. Delays count from the first."""
        roles = (*ANALOG_ROLES, *PHASE_LINES, "switch", *self.phase_roles, *self.following_roles)
        return self._wired(*dict.fromkeys(roles))

    @cached_property
    def shot_roles(self) -> tuple[str, ...]:
        """The digital lines that follow the sections of the shot, with the laser first."""
        return tuple(r for r in self.wires if r not in (*self.microwave_roles, "trigger"))

    @cached_property
    def active_low(self) -> frozenset[str]:
        return frozenset(role for role, wire in self.wires.items() if wire.invert)

    @cached_property
    def phase_codes(self) -> Mapping[int, frozenset[str]]:
        """For each phase in degrees that switches can play, the lines that are active in it."""
        if self.is_analog:
            return {}
        if self.phases:
            codes = [getattr(self.phases, name) for name in PHASE_LINES]
        elif self._wired(*PHASE_LINES):
            codes = [self._wired(name) or None for name in PHASE_LINES]
        else:
            codes = [code if self._wired(*code) == code else None for code in _BINARY_CODE]
        return {90 * k: frozenset(code) for k, code in enumerate(codes) if code is not None}

    def can_play(self, phase: float | Fraction) -> bool:
        """Whether a pulse can have this `phase`, in degrees from +x."""
        return self.is_analog or phase % 360 in self.phase_codes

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

    def safe_high(self, instrument: str) -> frozenset[str]:
        """The ports of an `instrument` that are active low, and so must rest high."""
        wires = (self.wires[role] for role in self.active_low)
        return frozenset(wire.output for wire in wires if wire.instrument == instrument)

    def key(self, role: str) -> str:
        """Where a role stands in the bench file."""
        return f"wiring.lines.{role}" if role in self.lines else f"wiring.{role}"

    def _wired(self, *roles: str) -> tuple[str, ...]:
        return tuple(role for role in roles if role in self.wires)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        self._check_names()
        self._check_gates()
        self._check_drive()
        if not self.is_analog:
            self._check_phase_codes()
        self._check_ports()
        return self

    def _check_names(self) -> None:
        for name in self.lines:
            if not re.fullmatch(r"[a-z][a-z0-9_]{0,30}", name):
                raise ValueError(
                    f"lines: {quote(name)} cannot name a line. Use up to 31 small letters, digits "
                    "and underscores, with a letter first."
                )
            if name in (*type(self).model_fields, *_TAKEN_NAMES):
                raise ValueError(f"lines: the name {name} is taken. Give this line another.")

    def _check_gates(self) -> None:
        if self._wired("gate", "signal", "reference") not in (
            ("gate",),
            ("signal",),
            ("signal", "reference"),
        ):
            raise ValueError(
                "wire the detector either with gate, which carries every window, or with signal "
                "and reference."
            )
        if self.signal and self.reference and self.signal.port == self.reference.port:
            raise ValueError(
                f"{self.signal.port} is wired twice. For both windows on one line, wire it as gate."
            )

    def _check_drive(self) -> None:
        analog, switches = self._wired(*ANALOG_ROLES), self._wired(*PHASE_LINES)
        bits = self._wired(*PHASE_BITS)
        if analog:
            is_complete = len(analog) == 2 and not self.phase_roles and not self.phases
        elif self.phases:
            is_complete = bool(self.phase_roles or self.switch)
        else:
            is_complete = bool(self.plus_x and not bits) if switches else self.switch is not None
        for name in self.phase_roles:
            if name in self.lines and not self.phases:
                raise ValueError(
                    f"lines.{name} is never active. Give it a section with `during`, or name it "
                    "in a `phases` table."
                )
        if not is_complete:
            raise ValueError(
                "wire the microwave as i and q, as plus_x, plus_y, minus_x and minus_y, "
                "or as switch, phase_90 and phase_180. With fewer phases, keep plus_x or switch. "
                "For another code, add a `phases` table."
            )
        if inverted := self.active_low.intersection(analog):
            raise ValueError(f"{min(inverted)} is analog, so it cannot be inverted.")

    def _check_phase_codes(self) -> None:
        codes = list(self.phase_codes.values())
        used = frozenset().union(*codes)
        for name in sorted(used - set(self.phase_roles)):
            advice = suggest(name, self.phase_roles) if self.phase_roles else "Add it to `lines`."
            if name == "switch":
                advice = "Leave it out: the switch opens in every pulse."
            raise ValueError(f"phases: {quote(name)} is not a line that sets the phase. {advice}")
        if unused := [role for role in self.phase_roles if role not in used]:
            raise ValueError(f"phases: {unused[0]} is never active. Name it, or remove its wire.")
        if len(set(codes)) < len(codes):
            raise ValueError("phases: two phases have the same lines. Give each its own.")
        leads = any(line.before or line.after for line in self.lines.values() if not line.during)
        if leads or not all(codes):
            if self.switch is None:
                raise ValueError(
                    "these phase lines cannot start and end a pulse by themselves. Wire a switch."
                )
            if self.switch.before or self.switch.after:
                raise ValueError(
                    "with a phase code the switch makes the pulse. Remove its margins."
                )

    def _check_ports(self) -> None:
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
