"""Random draws of a sample, each a function of its index and the seed alone."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from nvpulse.types import Reals

if TYPE_CHECKING:
    from nvpulse.simulators.spins.sample import Sample


DIPOLAR_CONSTANT = 52e6
"""Hz·nm³."""
SPINS_PER_PPM = 1.76e-4
"""Per nm³."""


class Stream(IntEnum):
    """Each effect has random numbers of its own, so that switching one on leaves the rest."""

    POSITIONS = 0
    DISORDER = 1
    ROTATION = 2
    HYPERFINE = 3
    NOISE = 4
    BATH = 5
    START = 6


@dataclass(frozen=True, eq=False)
class Draws:
    """`fields[draw, spin]` and symmetric `couplings[draw, spin, spin]` in Hz.

    The fields include the sample's detuning and hyperfine lines. Every pulse of a draw turns by
    its angle times 1 + `rotation_errors[draw]`.
    """

    fields: Reals
    couplings: Reals
    rotation_errors: Reals

    def __len__(self) -> int:
        return len(self.fields)


def draw(sample: "Sample", indices: range, spins: int, seed: int) -> Draws:
    fields = line_centres(sample, indices, spins, seed) + disorder(sample, indices, spins, seed)
    if sample.is_ensemble:
        couplings = _dipolar_couplings(sample, indices, spins, seed)
    else:
        couplings = np.tile(sample.coupling_matrix(), (len(indices), 1, 1))
    spread = sample.rotation_error_spread * normals(seed, Stream.ROTATION, indices, 1)[:, 0]
    return Draws(fields, couplings, sample.rotation_error + spread)


def line_centres(sample: "Sample", indices: range, spins: int, seed: int) -> Reals:
    """Each spin's field but for its disorder."""
    fields = np.zeros((len(indices), spins)) + (sample.fields or 0.0) + sample.detuning
    if sample.hyperfine != "none":
        fields += _hyperfine_shifts(sample.hyperfine_lines, indices, spins, seed)
    return fields


def disorder(sample: "Sample", indices: range, spins: int, seed: int) -> Reals:
    if not sample.disorder:
        return np.zeros((len(indices), spins))
    if sample.disorder_shape == "gaussian":
        return sample.disorder * normals(seed, Stream.DISORDER, indices, spins)
    return sample.disorder * np.tan(np.pi * (uniforms(seed, Stream.DISORDER, indices, spins) - 0.5))


def uniforms(seed: int, stream: Stream, indices: range, count: int) -> Reals:
    """`count` numbers in [0, 1) for each draw. Philox jumps straight to the first draw's."""
    if indices.step != 1:
        return np.vstack([uniforms(seed, stream, range(i, i + 1), count) for i in indices])
    blocks = -(-count // 4)
    bits = np.random.Philox([seed, stream], counter=indices.start * blocks)
    return np.random.Generator(bits).random((len(indices), 4 * blocks))[:, :count]


def normals(seed: int, stream: Stream, indices: range, count: int) -> Reals:
    # Box–Muller uses a fixed amount of the stream, which NumPy's own method does not.
    shares = uniforms(seed, stream, indices, 2 * count)
    return np.sqrt(-2 * np.log1p(-shares[:, ::2])) * np.cos(2 * np.pi * shares[:, 1::2])


def _hyperfine_shifts(lines: tuple[float, ...], indices: range, spins: int, seed: int) -> Reals:
    """Each spin visits every line once in each group of draws, so the lines weigh the same."""
    group, turn = np.divmod(np.array(indices), len(lines))
    groups = range(int(group.min()), int(group.max()) + 1)
    first = (uniforms(seed, Stream.HYPERFINE, groups, spins) * len(lines)).astype(int)
    return np.array(lines)[(first[group - groups.start] + turn[:, None]) % len(lines)]


def _dipolar_couplings(sample: "Sample", indices: range, spins: int, seed: int) -> Reals:
    """Of spins placed uniformly in an open cube, which a thinner layer flattens."""
    assert sample.density is not None
    volume = spins / (sample.density * SPINS_PER_PPM)
    height = min(volume ** (1 / 3), sample.layer.thickness * 1e9 if sample.layer else math.inf)
    width = math.sqrt(volume / height)
    shares = uniforms(seed, Stream.POSITIONS, indices, 3 * spins).reshape(-1, spins, 3)
    x, y, z = np.moveaxis(shares * (width, width, height), 2, 0)
    tilt = math.radians(sample.layer.tilt) if sample.layer else 0.0
    x, z = x * math.cos(tilt) - z * math.sin(tilt), x * math.sin(tilt) + z * math.cos(tilt)
    along = _squared_distances(z)
    squared = _squared_distances(x) + _squared_distances(y) + along
    squared[:, range(spins), range(spins)] = np.inf
    return DIPOLAR_CONSTANT * (3 * along / squared - 1) / (squared * np.sqrt(squared))


def _squared_distances(coordinate: Reals) -> Reals:
    return (coordinate[:, :, None] - coordinate[:, None, :]) ** 2
