"""Time-ordered integrals over one stretch of a pulse, scaled to unit duration.

While a pulse turns by θ, any two-body Hamiltonian in the toggling frame is a fixed combination of
cos θ, sin θ, cos²θ, sin²θ and cos θ sin θ. A sixth function, the drive's envelope, carries
rotation-angle errors. Everything else in this package is algebra on the integrals of these six.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from nvpulse.sequences import SQUARE, Shape

Array = NDArray[np.float64]

HARMONICS = (-2, -1, 0, 1, 2)
# The six functions of a square pulse as sums of exp(i·n·θ).
_IN_HARMONICS = np.array(
    [
        [0, 1 / 2, 0, 1 / 2, 0],
        [0, 1j / 2, 0, -1j / 2, 0],
        [1 / 4, 0, 1 / 2, 0, 1 / 4],
        [-1 / 4, 0, 1 / 2, 0, -1 / 4],
        [1j / 4, 0, 0, 0, -1j / 4],
        [0, 0, 1, 0, 0],
    ]
)
_NODES = 16


@dataclass(frozen=True, eq=False)
class Moments:
    """∫ a, ∬ a(t1) b(t2) and ∭ a(t1) b(t2) c(t3) of the six functions, with t1 > t2 > t3."""

    single: Array
    double: Array
    triple: Array

    @cached_property
    def wedge(self) -> Array:
        """∬ a(t1) b(t2) − b(t1) a(t2), the weight of a commutator."""
        return self.double - self.double.T

    @cached_property
    def nested(self) -> Array:
        """The weight of [a, [b, c]] in the second-order Magnus term."""
        return self.triple + self.triple.transpose(2, 1, 0)


@dataclass(frozen=True)
class Arc:
    """The part of a pulse between the moments `begin` and `end`, in which it turns by `angle`.

    A gap is an arc of angle 0.
    """

    angle: float
    shape: Shape = SQUARE
    begin: float = 0.0
    end: float = 1.0

    def panels(self, at_least: int = 1) -> Array:
        """Edges, from 0 to 1, of stretches on which the envelope is smooth and nearly constant."""
        span = self.end - self.begin
        peaks = math.ceil(span / self.shape.width) if self.shape.kind == "gaussian" else 0
        even = np.linspace(0, 1, max(at_least, 2 * peaks, math.ceil(2 * self.angle)) + 1)
        corners = (np.array(self.shape.corners) - self.begin) / span
        inner = corners[(corners > 1e-12) & (corners < 1 - 1e-12)]
        return np.unique(np.concatenate([even, inner]).round(14))

    def progress(self, moment: Array) -> Array:
        """The share of `angle` turned by `moment`, which runs from 0 to 1 over the arc."""
        first, last = self.shape.progress([self.begin, self.end])
        reached = self.shape.progress(self.begin + moment * (self.end - self.begin))
        return (reached - first) / (last - first)


def turn_functions(angle: Array) -> Array:
    """The five functions of the angle turned, along a new first axis."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([cos, sin, cos * cos, sin * sin, cos * sin])


@lru_cache(maxsize=4096)
def moments(arc: Arc) -> Moments:
    """Closed forms for gaps and square quarter turns; quadrature, to rounding error, otherwise."""
    if arc.shape.is_square and arc.angle in (0, math.pi / 2):
        return closed_form(arc.angle)
    return quadrature(arc)


def closed_form(angle: float) -> Moments:
    """An ordered integral of exponentials is a divided difference of exp (Hermite–Genocchi)."""

    @cache
    def difference(points: tuple[int, ...]) -> complex:
        if angle == 0 or points[0] == points[-1]:
            return complex(np.exp(1j * angle * points[0])) / math.factorial(len(points) - 1)
        step = 1j * angle * (points[-1] - points[0])
        return (difference(points[1:]) - difference(points[:-1])) / step

    def integrals(depth: int) -> Array:
        sums = (np.cumsum((0, *n)).tolist() for n in product(HARMONICS, repeat=depth))
        table = np.array([difference(tuple(sorted(s))) for s in sums]).reshape((5,) * depth)
        for _ in range(depth):
            table = np.tensordot(table, _IN_HARMONICS, (0, 1))
        return table.real

    return Moments(integrals(1), integrals(2), integrals(3))


def quadrature(arc: Arc) -> Moments:
    """Gauss–Legendre panels, with the inner integrals taken on the same nodes."""
    nodes, weights, integrate = gauss_rule()
    edges = arc.panels()
    widths = np.diff(edges)[:, None]
    progress = arc.progress(edges[:-1, None] + widths * nodes)
    envelope = progress @ _differentiation().T / widths
    values = np.concatenate([turn_functions(arc.angle * progress), envelope[None]]) * widths

    def running(integrand: Array) -> Array:
        totals = integrand @ weights
        return integrand @ integrate.T + (np.cumsum(totals, axis=-1) - totals)[..., None]

    inner = running(values)
    middle = running(values[:, None] * inner)
    outer = values * weights
    return Moments(
        outer.sum(axis=(1, 2)),
        np.tensordot(outer, inner, ((1, 2), (1, 2))),
        np.tensordot(outer, middle, ((1, 2), (2, 3))),
    )


@cache
def gauss_rule() -> tuple[Array, Array, Array]:
    """Nodes and weights on [0, 1], and the matrix that integrates from 0 to each node."""
    nodes, weights = legendre.leggauss(_NODES)
    series = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    integrate = legendre.legval(nodes, legendre.legint(series, lbnd=-1)).T
    return (nodes + 1) / 2, weights / 2, integrate / 2


@cache
def _differentiation() -> Array:
    nodes = 2 * gauss_rule()[0] - 1
    series = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    return np.asarray(2 * legendre.legval(nodes, legendre.legder(series)).T, dtype=float)
