"""Candidates that meet the echo-pair, row and dipole rules by construction.

A candidate is a row of echo pairs `a (m) −a (−m)`. Each axis is `a` in a third of them and `m` in
a third. For the dipole rule, each axis starts with + as often as with −. For sensing, the sign of
`a` follows the signal instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nvpulse.design.kernels.frame_codes import UP, Codes
from nvpulse.design.kernels.rng import Stream, below
from nvpulse.jit import inner, kernel

MOST_ENUMERATED = 12
"""Blocks of up to this many gaps are listed in full."""
_SIGNS_PER_LAYOUT = 16


@dataclass(frozen=True)
class Family:
    """Blocks of `gaps` gaps. `signal_gaps` is the signal's period in gaps: 2, 4, or 0 for none."""

    gaps: int
    dipole: bool = True
    signal_gaps: int = 0

    @property
    def allowed(self) -> NDArray[np.bool_]:
        """By place in the row `a m a m ...` and by code: whether that frame may stand there."""
        allowed = np.ones((self.gaps, 6), dtype=bool)
        if self.signal_gaps:
            negative = np.arange(0, self.gaps, 2) % self.signal_gaps == 2
            allowed[::2] = negative[:, None] == (np.arange(6) >= 3)
        return allowed

    @property
    def quotas(self) -> NDArray[np.int64]:
        """For `a` and for `m`: the most uses of each code, and then of each axis."""
        per_axis = self.gaps // 6
        per_code = per_axis // 2 if self.dipole else per_axis
        return np.array([[per_code] * 6 + [per_axis] * 3] * 2, dtype=np.int64)

    def random(self, count: int, state: Stream) -> Codes:
        """`count` candidates as the rows of an array, with repeats."""
        leads = np.empty((count, self.gaps), dtype=np.int8)
        _draw_leads(leads, self.allowed, self.quotas, state)
        return _with_echoes(leads)

    def every(self) -> Codes:
        """Every candidate that starts `+z (+y)`. Any other is one of these, relabelled."""
        quotas = self.quotas
        quotas[0, [UP, 6 + UP]] -= 1
        quotas[1, [1, 7]] -= 1
        leads = list(_completions([UP, 1], self.allowed.tolist(), quotas.tolist()))
        return _with_echoes(np.array(leads, dtype=np.int8).reshape(-1, self.gaps))


def _with_echoes(leads: Codes) -> Codes:
    walks = np.empty((len(leads), 2 * leads.shape[1]), dtype=np.int8)
    echoes = leads + np.int8(3) - np.int8(6) * (leads >= 3)
    # Two codes at a time, which is several times quicker to interleave.
    walks.view(np.int16)[:, ::2] = leads.view(np.int16)
    walks.view(np.int16)[:, 1::2] = echoes.view(np.int16)
    return walks


def _completions(
    leads: list[int], allowed: list[list[bool]], quotas: list[list[int]]
) -> Iterator[list[int]]:
    if len(leads) == len(allowed):
        if leads[-1] % 3 != leads[0] % 3:
            yield leads
        return
    left = quotas[len(leads) % 2]
    for code in range(6):
        axis = 6 + code % 3
        if allowed[len(leads)][code] and code % 3 != leads[-1] % 3 and left[code] and left[axis]:
            left[code], left[axis] = left[code] - 1, left[axis] - 1
            yield from _completions([*leads, code], allowed, quotas)
            left[code], left[axis] = left[code] + 1, left[axis] + 1


@kernel
def _draw_leads(
    leads: Codes, allowed: NDArray[np.bool_], quotas: NDArray[np.int64], state: Stream
) -> None:
    """Axes and signs are drawn apart, since axes often meet a dead end and signs never do."""
    layout = np.empty(leads.shape[1], dtype=np.int8)
    for row in range(len(leads)):
        while row % _SIGNS_PER_LAYOUT == 0 and not _draw_layout(
            layout, allowed, quotas.copy(), state
        ):
            pass
        left = quotas.copy()
        for place in range(len(layout)):
            kind, axis = place % 2, layout[place] % 3
            plus = left[kind, axis] * allowed[place, axis]
            minus = left[kind, axis + 3] * allowed[place, axis + 3]
            leads[row, place] = code = axis + 3 * (below(state, plus + minus) >= plus)
            left[kind, code] -= 1


@inner
def _draw_layout(
    layout: Codes, allowed: NDArray[np.bool_], left: NDArray[np.int64], state: Stream
) -> bool:
    previous = -1
    for place in range(len(layout)):
        kind, total, chosen = place % 2, 0, -1
        for code in range(6):
            if allowed[place, code] and code % 3 != previous and left[kind, 6 + code % 3]:
                total += left[kind, code]
                chosen = code if below(state, total) < left[kind, code] else chosen
        if chosen < 0:
            return False
        layout[place], previous = chosen, chosen % 3
        left[kind, chosen] -= 1
        left[kind, 6 + previous] -= 1
    return previous != layout[0] % 3
