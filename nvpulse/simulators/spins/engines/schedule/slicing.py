"""Segments cut into pieces, with a kick after each for what a propagator cannot hold.

Noise, a signal, or the mean field of distant spins is weak beside the drive and the disorder.
Applied as kicks at the Gauss–Legendre nodes of a slice, its first order is integrated to high
accuracy, while the strong part between the kicks stays exact.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from nvpulse.simulators.spins.drive import Segment
from nvpulse.simulators.spins.engines.job import Problem
from nvpulse.simulators.spins.engines.schedule.tree import Wait
from nvpulse.simulators.spins.sample import GYROMAGNETIC_RATIO, Sample

RADIANS_PER_SLICE = 2.0


class Piece(NamedTuple):
    """A constant drive, then a kick that stands for `width` seconds, if that is not zero.

    `exposure` is the time for which the signal's value at that moment acts.
    """

    duration: float
    angle: float
    phase: float
    width: float = 0.0
    exposure: float = 0.0


Slices = tuple[tuple[Piece, ...], int]
"""The pieces of one slice, and the number of slices."""


def uncut(segment: Segment) -> Slices:
    return (Piece(segment.duration, segment.angle, segment.phase),), 1


def cut_for_noise(setup: Problem, segment: Segment, detuning: float) -> Slices:
    """Like `cut`, but a gap takes a single kick wherever that is exact."""
    sample = setup.sample
    if not sample.is_noisy:
        return uncut(segment)
    commutes = sample.typical_coupling == 0 or (
        sample.is_axial and not (sample.bath_memory or sample.relaxes)
    )
    if isinstance(segment, Wait) or (segment.angle == 0 and commutes):
        return pieces(sample, segment, 0.0)
    # Two nodes err by 0.2 % of a field, which is nothing beside the scatter of probe clusters.
    return cut(
        sample, segment, detuning, 2 if setup.geometry == "probe" and not sample.signal else 3
    )


def cut(sample: Sample, segment: Segment, detuning: float, most_nodes: int = 3) -> Slices:
    fields = np.abs(sample.line_centres + detuning).max()
    fields += (
        3 * (sample.disorder + sample.nitrogen_width)
        + max(sample.hyperfine_lines)
        + coupling_rate(sample)
    )
    fields += 3 * sample.bath.strength if sample.bath else 0
    fields += GYROMAGNETIC_RATIO * abs(sample.signal.amplitude) if sample.signal else 0
    changes = math.tau * sample.signal.frequency if sample.signal else 0
    changes += sum(8 / time for time in (sample.t1, sample.dephasing_time) if time)
    changes += 8 / sample.t1 * (2 / sample.t2_over_t1 - 1) if sample.t1 else 0
    turned = math.hypot(math.tau * fields * segment.duration, segment.angle)
    return pieces(sample, segment, turned + changes * segment.duration, most_nodes)


def coupling_rate(sample: Sample) -> float:
    """In Hz, a frequency that few spins exceed through their couplings."""
    tail = 20 if sample.is_ensemble else 4
    return tail * sample.typical_coupling * max(map(abs, sample.interaction))


def pieces(sample: Sample, segment: Segment, radians: float, most_nodes: int = 3) -> Slices:
    """For a segment in which the fastest motion covers `radians`."""
    if segment.duration == 0:
        return uncut(segment)
    count = max(math.ceil(radians / RADIANS_PER_SLICE), 1)
    duration, angle = segment.duration / count, segment.angle / count
    shares, weights = _nodes(min(1 + (radians > 0.05) + (radians > 0.6), most_nodes))
    # A lone kick takes the signal's integral over the slice, and not just its middle value.
    frequency = sample.signal.frequency if sample.signal and len(shares) == 2 else 0
    dilution = float(np.sinc(frequency * duration))
    return tuple(
        Piece(duration * share, angle * share, segment.phase, duration * w, duration * w * dilution)
        for share, w in zip(shares, weights, strict=True)
    ), count


@cache
def _nodes(count: int) -> tuple[list[float], list[float]]:
    """The shares of a slice before, between and after the nodes, and the weight that ends each."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    shares = np.diff(nodes, prepend=-1, append=1) / 2
    # Mirrored shares are made equal to the last bit, so that they share a propagator.
    return ((shares + shares[::-1]) / 2).tolist(), [*(weights / 2).tolist(), 0.0]
