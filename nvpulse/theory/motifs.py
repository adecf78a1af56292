"""The paper's local motifs, and the blocks that pulse-cycle decoupling splits a period into.

Both are statements about the free frames, as with ideal pulses.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nvpulse.sequences import AXES, TimedSequence
from nvpulse.theory.integrals import FIELD, HEISENBERG, ISING, Integrals
from nvpulse.theory.moments import Array
from nvpulse.theory.path import FramePath, Indices, frame_numbers
from nvpulse.theory.rules import RULES, ZERO

Span = tuple[int, int]
"""The first and the last frame of a stretch, counted from 1."""


@dataclass(frozen=True)
class Motif:
    name: str
    found: bool
    detail: str


@dataclass(frozen=True, eq=False)
class FreeFrames:
    """The gaps of a period, each in two halves, since blocks often meet in the middle of one."""

    integrals: Integrals
    numbers: Indices

    @classmethod
    def of(cls, timed: TimedSequence, path: FramePath) -> "FreeFrames":
        rows = np.repeat(np.flatnonzero(path.is_gap & (path.durations > 0)), 2)
        halves = FramePath(
            durations=path.durations[rows] / 2,
            starts=path.starts[rows],
            headings=path.headings[rows],
            kinds=path.kinds[rows],
            arcs=path.arcs,
            steps=path.steps[rows],
        )
        return cls(Integrals(halves), frame_numbers(timed, path)[rows])

    @cached_property
    def echoed(self) -> NDArray[np.bool_]:
        """Where the disorder so far has cancelled."""
        return _vanishes(self.integrals.running[:, FIELD])

    @cached_property
    def averaged(self) -> NDArray[np.bool_]:
        """Where the couplings so far have the same average as over the whole period."""
        running = self.integrals.running
        return _vanishes((running - np.outer(running[:, HEISENBERG], running[-1]))[:, 3:])

    def spans(self, cuts: NDArray[np.bool_]) -> tuple[Span, ...]:
        """The distinct stretches between `cuts`; later cycles mostly repeat the first's."""
        edges = block_edges(cuts)
        firsts, lasts = self.numbers[edges[:-1]].tolist(), self.numbers[edges[1:] - 1].tolist()
        return tuple(dict.fromkeys(zip(firsts, lasts, strict=True))) if len(firsts) > 1 else ()


def block_edges(cuts: NDArray[np.bool_]) -> Indices:
    """The indices of `cuts` among the edges of the pieces, with both ends."""
    return np.concatenate([[0], np.flatnonzero(cuts[1:-1]) + 1, [len(cuts) - 1]])


def independent_blocks(free: FreeFrames) -> dict[str, tuple[Span, ...]]:
    """For each kind of term, the blocks whose first-order parts simply add; () if there is one."""
    return {
        "disorder": free.spans(free.echoed),
        "interactions": free.spans(free.averaged),
        "all terms": free.spans(free.echoed & free.averaged),
    }


def find_motifs(free: FreeFrames) -> tuple[Motif, ...]:
    echoes = _echoes(free.integrals.path)
    return (
        _fast_echoes(free, echoes),
        _block_symmetrisation(free),
        _dipole_cancellation(free, echoes),
        _row_balance(free),
    )


def _vanishes(rows: Array) -> NDArray[np.bool_]:
    return np.abs(rows).max(axis=1) < ZERO


def _echoes(halves: FramePath) -> Array:
    """One row per echo: its first frame, scaled by the time that the next free frame undoes."""
    directions, times = halves.starts, halves.durations
    turns = np.flatnonzero(~_vanishes(directions - np.roll(directions, 1, axis=0)))
    if len(turns) == 0:
        return np.zeros((0, 3))
    frames = directions[turns]
    left = np.add.reduceat(np.roll(times, -turns[0]), turns - turns[0])
    undone = _vanishes(frames + np.roll(frames, -1, axis=0))
    if undone.all():
        # Along one axis there is no natural first frame, so keep the sequence's own.
        turns = np.union1d([0], turns)
        frames, left = directions[turns], np.add.reduceat(times, turns)
        undone = _vanishes(frames + np.roll(frames, -1, axis=0))
    echoes = []
    for k in np.roll(np.arange(len(frames)), -1 - int(np.flatnonzero(~undone).max(initial=-1))):
        following = (k + 1) % len(frames)
        time = min(left[k], left[following])
        if undone[k] and time > ZERO * times.max():
            left[[k, following]] -= time
            echoes.append(frames[k] * time)
    return np.reshape(echoes, (-1, 3))


def _fast_echoes(free: FreeFrames, echoes: Array) -> Motif:
    share = 2 * np.linalg.norm(echoes, axis=1).sum() / free.integrals.path.durations.sum()
    detail = f"{len(echoes):,} echoes a period cover {100 * share:.4g} % of the free time"
    return Motif("fast echoes", bool(share > 1 - ZERO), detail if len(echoes) else "none")


def _block_symmetrisation(free: FreeFrames) -> Motif:
    name, integrals = "block symmetrisation", free.integrals
    if min(integrals.means[list(ISING)]) < ZERO:
        return Motif(name, False, "the free frames do not visit all three axes")
    ordering = np.column_stack([integrals.running_wedge(*p) for p in RULES["ising-ising"].pairs])
    cuts = free.averaged & _vanishes(ordering)
    if not cuts[-1]:
        return Motif(name, False, "the order of the axes is not mirrored")
    blocks = int(cuts.sum()) - 1
    where = f"each of {blocks:,} blocks" if blocks > 1 else "the whole period"
    return Motif(name, True, f"the axes' order cancels over {where}")


def _dipole_cancellation(free: FreeFrames, echoes: Array) -> Motif:
    dipoles = free.integrals.wedge[FIELD, HEISENBERG]
    net = [axis for axis, dipole in zip(AXES, dipoles, strict=True) if abs(dipole) >= ZERO]
    signs = np.sign((echoes / np.linalg.norm(echoes, axis=1, keepdims=True)).round(6))
    counts = [
        f"{axis} {(column > 0).sum()}:{(column < 0).sum()}"
        for axis, column in zip(AXES, signs.T, strict=True)
        if column.any()
    ]
    detail = f"net dipole on {', '.join(net)}" if net else "no net dipole"
    tally = f"; +− to −+ echoes {', '.join(counts)}" if counts else ""
    return Motif("dipole cancellation", not net, detail + tally)


def _row_balance(free: FreeFrames) -> Motif:
    torques, weights = free.integrals.wedge[ISING, HEISENBERG], free.integrals.means[list(ISING)]
    tilted = [
        f"{axis} at {50 + 50 * torque / weight:.4g} %"
        for axis, torque, weight in zip(AXES, torques, weights, strict=True)
        if abs(torque) >= ZERO
    ]
    detail = f"centred {', '.join(tilted)} of the period" if tilted else "every row is centred"
    return Motif("row balance", not tilted, detail)
