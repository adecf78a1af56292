"""Pulse envelopes, described by the share of the rotation done at each moment."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nvpulse.errors import InputError, quote, suggest

ShapeKind = Literal["square", "gaussian", "cosine", "samples"]


@dataclass(frozen=True)
class Shape:
    """An envelope, stretched over each pulse and scaled to the pulse's angle.

    `width` is a share of the pulse: σ for `gaussian` (cut off at the pulse's ends), or each
    raised-cosine edge for `cosine`. `samples` are equally long steps.
    """

    kind: ShapeKind = "square"
    width: float = 0.25
    samples: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        kinds = ("square", "gaussian", "cosine", "samples")
        if self.kind not in kinds:
            raise InputError(f"Unknown shape {quote(self.kind)}. {suggest(self.kind, kinds)}")
        if not 0.01 <= self.width <= 0.5:
            raise InputError(f"A shape's width is from 0.01 to 0.5 of the pulse, not {self.width}.")
        if (self.kind == "samples") != bool(self.samples):
            raise InputError("Give samples with the shape 'samples', and with no other.")
        if self.samples and not (min(self.samples) >= 0 and 0 < sum(self.samples) < math.inf):
            raise InputError("A shape's samples must be finite, not negative, and not all zero.")

    @property
    def is_square(self) -> bool:
        return self.kind == "square"

    @property
    def corners(self) -> tuple[float, ...]:
        """The moments, from 0 to 1, between which the envelope is smooth."""
        if self.kind == "cosine":
            return tuple(sorted({0.0, self.width, 1 - self.width, 1.0}))
        return tuple(np.linspace(0, 1, max(len(self.samples), 1) + 1).tolist())

    def progress(self, moment: ArrayLike) -> NDArray[np.float64]:
        """The share of the angle turned by `moment`, which runs from 0 to 1 over the pulse."""
        u = np.asarray(moment, dtype=float)
        if self.kind == "gaussian":
            scale = self.width * math.sqrt(2)
            erf = np.vectorize(math.erf, otypes=[float])
            return 0.5 + 0.5 * erf((u - 0.5) / scale) / math.erf(0.5 / scale)
        if self.kind == "cosine":
            early = np.minimum(u, 1 - u)
            edge = np.minimum(early, self.width)
            area = early - edge / 2 - self.width / (2 * np.pi) * np.sin(np.pi * edge / self.width)
            return np.where(u <= 0.5, area, 1 - self.width - area) / (1 - self.width)
        if self.kind == "samples":
            areas = np.concatenate([[0], np.cumsum(self.samples)])
            return np.interp(u, self.corners, areas / areas[-1])
        return u

    def slices(self, count: int) -> NDArray[np.float64]:
        """The share of the angle in each of `count` equal slices. They sum to 1."""
        return np.diff(self.progress(np.linspace(0, 1, count + 1)))


SQUARE = Shape()
