"""The rules' integrals as running sums over a frame path, in time linear in its length.

Ten coefficients describe the Hamiltonian in the toggling frame: f_μ (disorder), f_μ² (Ising),
f_μ f_ν (the q-terms) and 1 (Heisenberg). Times are shares of the period.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nvpulse.theory.moments import Array, moments
from nvpulse.theory.path import FramePath, running_sum

FIELD = (0, 1, 2)
ISING = (3, 4, 5)
MIXED = (6, 7, 8)
HEISENBERG = 9
LABELS = ("x", "y", "z", "xx", "yy", "zz", "xy", "yz", "zx", "1")

_LEFT, _RIGHT = [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]
# Working in slices that fit the processor's cache keeps the cost per frame constant.
_SLICE = 1024


@dataclass(frozen=True, eq=False)
class Integrals:
    path: FramePath

    @cached_property
    def shares(self) -> Array:
        return self.path.durations / self.path.durations.sum()

    @cached_property
    def pieces(self) -> Array:
        """∫ c / T over each piece, of shape (pieces, 10)."""
        single = np.array([moments(arc).single[:5] for arc in self.path.arcs])
        parts = np.empty((len(self.shares), 10))
        for rows in self._slices():
            parts[rows] = np.einsum("kci,ki->kc", self._mixing(rows), single[self.path.kinds[rows]])
        return parts

    @cached_property
    def running(self) -> Array:
        """∫ c / T up to each piece, and over the whole period."""
        return running_sum(self.pieces)

    @property
    def means(self) -> Array:
        return self.running[-1]

    @cached_property
    def wedge(self) -> Array:
        """W[a, b] for every pair of coefficients."""
        total = np.zeros((10, 10))
        for rows in self._slices():
            mixing = self._mixing(rows)
            within = mixing @ self._arc_wedges[self.path.kinds[rows]]
            between = self.pieces[rows].T @ self.running[rows]
            total += np.tensordot(within, mixing, ((0, 2), (0, 2))) + between - between.T
        return total

    def running_wedge(self, a: int, b: int) -> Array:
        """W[a, b] of the stretch up to each piece, and of the whole period."""
        parts = self.pieces[:, a] * self.running[:-1, b] - self.pieces[:, b] * self.running[:-1, a]
        for rows in self._slices():
            mixing, wedges = self._mixing(rows), self._arc_wedges[self.path.kinds[rows]]
            parts[rows] += np.einsum("ki,kij,kj->k", mixing[:, a], wedges, mixing[:, b])
        return running_sum(parts)

    def wedge_by_start(self, pairs: tuple[tuple[int, int], ...]) -> Iterator[Array]:
        """W of `pairs` for a period begun at each piece, in slices of shape (starts, pairs).

        Moving the first stretch to the end only reverses its order against the rest.
        """
        a, b = np.transpose(pairs)
        for rows in self._slices():
            moved = self.running[rows]
            yield self.wedge[a, b] + 2 * (moved[:, a] * self.means[b] - moved[:, b] * self.means[a])

    @cached_property
    def turning(self) -> Array:
        """Each piece's part of the chirality: its axis in the toggling frame, by its angle."""
        angles = self.path.angles
        return self._normals * (angles / (angles.sum() or 1))[:, None]

    @cached_property
    def running_field_terms(self) -> tuple[Array, Array, Array]:
        """Magnus terms 0, 1 and 2 of the field alone up to each piece, with × as commutator."""
        terms = np.zeros((3, len(self.shares) + 1, 3))
        terms[0] = self.running[:, :3]
        for rows in self._slices():
            ends = slice(rows.start + 1, rows.stop + 1)
            x0, x1, x2 = self._field_terms(rows)
            a0 = terms[0, rows]
            swept = np.cross(x0, a0)
            terms[1, ends] = terms[1, rows.start] + np.cumsum(x1 + swept / 2, axis=0)
            # Baker–Campbell–Hausdorff, to third order in the field.
            mixed = np.cross(x0, terms[1, rows]) + np.cross(x1, a0)
            gained = x2 + mixed / 2 + np.cross(x0 - a0, swept) / 12
            terms[2, ends] = terms[2, rows.start] + np.cumsum(gained, axis=0)
        return terms[0], terms[1], terms[2]

    def triple_by_start(self) -> Iterator[Array]:
        """The second-order disorder integral for a period begun at each piece, in slices.

        A new start conjugates the period's propagator by that of the stretch moved.
        """
        zeroth, first, second = self.running_field_terms
        for rows in self._slices():
            moved = zeroth[rows]
            lower = np.cross(moved, first[-1] + np.cross(moved, zeroth[-1]) / 2)
            yield 6 * (second[-1] + lower + np.cross(first[rows], zeroth[-1]))

    def _field_terms(self, rows: slice) -> tuple[Array, Array, Array]:
        path, shares = self.path, self.shares[rows, None]
        area = self._arc_wedges[path.kinds[rows], 0, 1, None]
        of_start, of_heading = self._arc_triples[path.kinds[rows]].T[..., None]
        # start × normal = −heading, and heading × normal = start.
        second = of_heading * path.starts[rows] - of_start * path.headings[rows]
        first = area * self._normals[rows]
        return self.pieces[rows, :3], first * shares**2 / 2, second * shares**3 / 6

    def _mixing(self, rows: slice) -> Array:
        """The matrices that take an arc's five functions to the ten coefficients, by share."""
        a, b = self.path.starts[rows], self.path.headings[rows]
        mixing = np.zeros((len(a), 10, 5))
        mixing[:, :3, 0], mixing[:, :3, 1] = a, b
        mixing[:, 3:9, 2] = a[:, _LEFT] * a[:, _RIGHT]
        mixing[:, 3:9, 3] = b[:, _LEFT] * b[:, _RIGHT]
        mixing[:, 3:9, 4] = a[:, _LEFT] * b[:, _RIGHT] + b[:, _LEFT] * a[:, _RIGHT]
        mixing[:, HEISENBERG, 2:4] = 1
        return mixing * self.shares[rows, None, None]

    @cached_property
    def _normals(self) -> Array:
        return np.cross(self.path.starts, self.path.headings)

    @cached_property
    def _arc_wedges(self) -> Array:
        return np.array([moments(arc).wedge[:5, :5] for arc in self.path.arcs])

    @cached_property
    def _arc_triples(self) -> Array:
        nested = np.array([moments(arc).nested[:2, :2, :2] for arc in self.path.arcs])
        return nested[:, :, 0, 1] - nested[:, :, 1, 0]

    def _slices(self) -> Iterator[slice]:
        count = len(self.shares)
        return (slice(first, min(first + _SLICE, count)) for first in range(0, count, _SLICE))
