"""Samples: a cluster of spins or an ensemble of them, and what limits their coherence."""

import math
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, Field, PlainValidator, model_validator

from nvpulse.display import Displayable
from nvpulse.errors import InputError, quote, suggest
from nvpulse.files import Schema, Time, fold_keys, locate, quantity, read_toml, validate
from nvpulse.simulators.spins.draws import DIPOLAR_CONSTANT, SPINS_PER_PPM, Draws, draw
from nvpulse.units import format_quantity, whole_number

INTERACTIONS = {"nv": (1.0, 1.0, -1.0), "dipolar": (1.0, 1.0, -2.0)}
HYPERFINE_LINES = {"none": (0.0,), "14N": (-2.16e6, 0.0, 2.16e6), "15N": (-1.515e6, 1.515e6)}
GYROMAGNETIC_RATIO = 28.025e9
"""Of the NV electron spin, in Hz/T."""
MOST_SPINS = 20_000
MOST_DRAWS = 10**8
LARGEST_SEED = 2**128


def _within(unit: str, least: float, most: float) -> AfterValidator:
    def check(value: Fraction) -> float:
        if not least <= float(value) <= most:
            given, low, high = (format_quantity(v, unit) for v in (value, least, most))
            raise ValueError(f"{given} is out of range. Give from {low} to {high}.")
        return float(value)

    return AfterValidator(check)


def _interaction(given: Any) -> tuple[float, ...]:
    if isinstance(given, str):
        if given.strip().lower() not in INTERACTIONS:
            raise ValueError(f"unknown interaction {quote(given)}. {suggest(given, INTERACTIONS)}")
        return INTERACTIONS[given.strip().lower()]
    is_triple = isinstance(given, list | tuple) and len(given) == 3
    if not is_triple or not all(type(g) in (int, float, Fraction) and abs(g) <= 100 for g in given):
        raise ValueError('give "nv", "dipolar", or [gx, gy, gz] with each from -100 to 100.')
    return tuple(map(float, given))


_Offset = Annotated[float, quantity("Hz"), _within("Hz", -1e11, 1e11)]
_Rate = Annotated[float, quantity("Hz"), _within("Hz", 0, 1e11)]
_Lifetime = Annotated[float, quantity("s"), _within("s", 1e-12, 10)]


class Optics(Schema):
    """The simulated detector, which the spin engines ignore.

    A spin along +z gives `count_rate` photons a second, and one along −z fewer by the share
    `contrast`. `polarization` is what the laser achieves.
    """

    contrast: Annotated[float, Field(gt=0, le=1)] = 0.05
    polarization: Annotated[float, Field(gt=0, le=1)] = 1.0
    count_rate: Annotated[float, quantity("Hz"), _within("Hz", 1, 1e18)] = 1e7


class Signal(Schema):
    """The field `amplitude`·cos(2π·`frequency`·t + `phase`) along z: tesla, Hz and degrees."""

    amplitude: Annotated[float, quantity("T"), _within("T", -0.1, 0.1)]
    frequency: _Rate
    phase: float = 0.0


class Bath(Schema):
    """An Ornstein–Uhlenbeck field along z for each spin, of standard deviation `strength`."""

    strength: _Rate
    correlation_time: _Lifetime


class Layer(Schema):
    """Spins confined to a slab, whose normal is `tilt` degrees from the NV axis."""

    thickness: Annotated[float, quantity("m"), _within("m", 1e-12, 1e-3)]
    tilt: Annotated[float, Field(ge=0, le=90)] = math.degrees(math.acos(3**-0.5))


class Sample(Schema, Displayable):
    """A cluster (`fields`, `couplings`) or an ensemble (`density` in ppm). Other values are SI.

    H/2π = Σ h_i Sz_i + Σ J_ij (gx SxSx + gy SySy + gz SzSz), with g the `interaction`.
    """

    _view: ClassVar[str] = "spins.sample"

    format: Literal[1] = 1
    name: str = "sample"
    description: str = ""
    interaction: Annotated[tuple[float, float, float], PlainValidator(_interaction)] = (1, 1, -1)
    fields: Annotated[tuple[_Offset, ...], Field(max_length=MOST_SPINS)] = ()
    couplings: tuple[tuple[int, int, _Offset], ...] = ()
    density: Annotated[float, quantity("ppm"), _within("ppm", 1e-9, 1e6)] | None = None
    layer: Layer | None = None
    disorder: _Rate = 0.0
    disorder_shape: Literal["gaussian", "lorentzian"] = "gaussian"
    hyperfine: Literal["none", "14N", "15N"] = "none"
    detuning: _Offset = 0.0
    rotation_error: Annotated[float, Field(ge=-1, le=1)] = 0.0
    rotation_error_spread: Annotated[float, Field(ge=0, le=1)] = 0.0
    t1: _Lifetime | None = None
    dephasing_time: _Lifetime | None = None
    bath: Bath | None = None
    signal: Signal | None = None
    optics: Optics = Optics()
    tau: Time | None = None
    t90: Time | None = None
    spins: Annotated[int, Field(ge=1, le=MOST_SPINS)] | None = None
    draws: Annotated[int, Field(ge=1, le=MOST_DRAWS)] | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if bool(self.fields) == (self.density is not None):
            raise ValueError(
                'give either fields = ["4 MHz", ...] for one cluster, '
                'or density = "3.8 ppm" for an ensemble, and not both.'
            )
        if self.is_ensemble and self.couplings:
            raise ValueError("an ensemble draws its couplings. Remove couplings, or give fields.")
        if self.fields and self.layer:
            raise ValueError("a cluster has no positions. Remove [layer], or give a density.")
        if self.fields and self.spins not in (None, len(self.fields)):
            raise ValueError(
                f"fields has {len(self.fields)} spins, not {self.spins}. Remove spins."
            )
        return self

    @model_validator(mode="after")
    def _check_couplings(self) -> Self:
        seen = set()
        for row, (i, j, _) in enumerate(self.couplings, 1):
            if i == j or not (0 <= i < len(self.fields) and 0 <= j < len(self.fields)):
                raise ValueError(
                    f"couplings, item {row}, joins spins {i} and {j}. "
                    f"Name two different spins from 0 to {len(self.fields) - 1}."
                )
            if frozenset((i, j)) in seen:
                raise ValueError(
                    f"couplings, item {row}, joins spins {i} and {j} again. Keep one row."
                )
            seen.add(frozenset((i, j)))
        return self

    @property
    def is_ensemble(self) -> bool:
        return self.density is not None

    @property
    def is_random(self) -> bool:
        """Whether draws differ in their fields, couplings or rotation error."""
        spread = self.disorder or self.rotation_error_spread or self.hyperfine != "none"
        return self.is_ensemble or bool(spread)

    @property
    def relaxes(self) -> bool:
        return self.t1 is not None or self.dephasing_time is not None

    @property
    def is_noisy(self) -> bool:
        """Whether anything besides the drive acts on the spins as time goes by."""
        return self.relaxes or self.bath is not None or self.signal is not None

    @property
    def is_axial(self) -> bool:
        """Whether gx = gy, so that gaps conserve the magnetisation."""
        return self.interaction[0] == self.interaction[1]

    @property
    def default_spins(self) -> int:
        return len(self.fields) or self.spins or 4

    @property
    def hyperfine_lines(self) -> tuple[float, ...]:
        return HYPERFINE_LINES[self.hyperfine]

    @property
    def typical_disorder(self) -> float:
        """The root-mean-square field in Hz. A Lorentzian counts with its half width."""
        fixed = np.array(self.fields or (0.0,)) + self.detuning
        lines = np.array(self.hyperfine_lines)
        return math.sqrt(np.mean(fixed**2) + np.mean(lines**2) + self.disorder**2)

    @property
    def typical_coupling(self) -> float:
        """In Hz: an ensemble's coupling at the mean spacing, or a cluster's largest."""
        if self.density is None:
            return max((abs(coupling) for _, _, coupling in self.couplings), default=0.0)
        per_volume = self.density * SPINS_PER_PPM
        in_layer = (per_volume * self.layer.thickness * 1e9) ** 1.5 if self.layer else math.inf
        return DIPOLAR_CONSTANT * min(per_volume, in_layer)

    def spin_count(self, spins: int | None = None) -> int:
        """The spins in each draw, if `spins` are asked for."""
        count = self.default_spins if spins is None else whole_number(spins, "spins", 1, MOST_SPINS)
        if self.fields and count != len(self.fields):
            raise InputError(
                f"spins: {self.name} is a cluster of {len(self.fields)}, not of {count}. "
                "Leave the number out, or use an ensemble such as dense-nv."
            )
        return count

    def coupling_matrix(self) -> NDArray[np.float64]:
        """A cluster's couplings in Hz, as a symmetric matrix."""
        matrix = np.zeros((len(self.fields),) * 2)
        for i, j, coupling in self.couplings:
            matrix[i, j] = matrix[j, i] = coupling
        return matrix

    def draw(self, indices: int | range = 0, *, spins: int | None = None, seed: int = 0) -> Draws:
        """One draw or a range of them. Each depends on its index, `spins` and `seed` alone."""
        wanted = indices if isinstance(indices, range) else range(indices, indices + 1)
        if not wanted or min(wanted[0], wanted[-1]) < 0:
            raise InputError(f"Draws are numbered from 0, so {indices} names none.")
        seed = whole_number(seed, "seed", 0, LARGEST_SEED)
        return draw(self, wanted, self.spin_count(spins), seed)

    def replace(self, **changes: Any) -> "Sample":
        """A checked copy. Give text with a unit, or a number in the unit of the attribute."""
        return validate(Sample, _plain({**dict(self), **changes}, Fraction), self.name)

    def to_dict(self) -> dict[str, Any]:
        """Every setting as JSON, in the units of the attributes; `load_sample` reads it back."""
        return _plain(self, float)


SampleLike = str | Path | Mapping[str, Any] | Sample


def load_sample(sample: SampleLike = "dense-nv") -> Sample:
    """A built-in sample by name, a sample file, or the keys of one as a dictionary."""
    if isinstance(sample, Sample):
        return sample
    if isinstance(sample, Mapping):
        return validate(Sample, _plain(sample, Fraction), "sample")
    path = locate("sample", sample)
    return validate(Sample, {"name": path.stem, **fold_keys(read_toml(path), ["name"])}, path)


def _plain(value: Any, number: type) -> Any:
    """Nested lists and dictionaries of `number`s. A `Fraction` passes the schema without a unit."""
    if isinstance(value, BaseModel | Mapping):
        return {key: _plain(item, number) for key, item in dict(value).items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item, number) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | Fraction) and math.isfinite(value):
        return number(str(value) if isinstance(value, float) else value)
    return Fraction(value) if type(value) is int and number is Fraction else value
