"""The Fourier transform of the toggling frame: one cycle in closed form, then a geometric sum."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nvpulse.errors import InputError
from nvpulse.sequences import SequenceLike, TimedSequence, as_timed, cycle_counts
from nvpulse.sequences.rotations import axis_and_angle
from nvpulse.theory.integrals import Integrals
from nvpulse.theory.moments import Arc, Array, gauss_rule
from nvpulse.theory.path import FramePath, frame_path
from nvpulse.units import format_frequency, parse_frequency

Complex = NDArray[np.complex128]

HIGHEST_FREQUENCY = 1e13
_MOST_PERIODS_IN_A_SHAPED_PULSE = 10_000
_BLOCK = 2**15


def ac_response(
    sequence: SequenceLike, frequencies: ArrayLike, *, cycles: int | None = None
) -> Complex:
    """The response to an AC field: the mean of f(t)·exp(2πiνt), of shape (..., 3).

    A signal B·cos(2πνt + α) along z averages to B·Re(exp(iα)·response). Pulses have their length
    and shape.

    Args:
        sequence: A name, a path, a `Sequence` or a `TimedSequence`.
        frequencies: In Hz, of any shape.
        cycles: How many are played; by default one period. The cost does not depend on it.

    Examples:
        >>> abs(nv.ac_response(nv.timed("xy8", t90=0), 20e6)).round(4)
        array([0.    , 0.    , 0.6366])
    """
    timed, hertz = as_timed(sequence), _checked_frequencies(frequencies)
    response = Spectrum(timed).over(count_cycles(timed, cycles), hertz.ravel())
    return response.reshape(*hertz.shape, 3)


def filter_function(
    sequence: SequenceLike, frequencies: ArrayLike, *, cycles: int | None = None
) -> Array:
    """The filter function |∫ f(t)·exp(2πiνt) dt|², in s².

    That is twice what the filter_functions package gives for the noise operator σz/2.

    Args:
        sequence: A name, a path, a `Sequence` or a `TimedSequence`.
        frequencies: In Hz, of any shape.
        cycles: How many are played; by default one period.

    Examples:
        >>> nv.filter_function("xy8", np.linspace(0, 20e6, 101), cycles=10).shape
        (101,)
    """
    timed = as_timed(sequence)
    duration = float(timed.cycle_time * count_cycles(timed, cycles))
    return duration**2 * power(ac_response(timed, frequencies, cycles=cycles))


def power(response: Complex) -> Array:
    return (response.real**2 + response.imag**2).sum(axis=-1)


def strength(response: Complex) -> Array:
    """The size of the average field at the best signal phase."""
    return np.sqrt((power(response) + np.abs((response**2).sum(axis=-1))) / 2)


def count_cycles(timed: TimedSequence, cycles: int | None) -> int:
    (count,) = cycle_counts([timed.period_cycles if cycles is None else cycles])
    if count == 0:
        raise InputError("cycles: nothing is sensed in 0 cycles. Give 1 or more.")
    return count


@np.vectorize
def _from_text(frequency: str) -> float:
    return float(parse_frequency(str(frequency), "frequencies"))


def _checked_frequencies(frequencies: ArrayLike) -> Array:
    try:
        given = np.asarray(frequencies)
        hertz = (_from_text(given) if given.dtype.kind == "U" else given).astype(float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError("frequencies: give numbers in Hz, like [1e6, 2e6].") from error
    if not (np.abs(hertz) <= HIGHEST_FREQUENCY).all():
        limit = format_frequency(HIGHEST_FREQUENCY)
        raise InputError(f"frequencies: each must be finite, and at most {limit}.")
    return hertz


@dataclass(frozen=True, eq=False)
class Spectrum:
    timed: TimedSequence

    @cached_property
    def path(self) -> FramePath:
        return frame_path(self.timed, 1)

    @cached_property
    def modes(self) -> dict[Fraction, Complex]:
        """Projectors onto the parts of the frame that gain a given share of a turn each cycle."""
        sequence = self.timed.sequence
        axis, degrees = axis_and_angle(sequence.rotation_after(0).T @ sequence.rotation_after(1))
        period = sequence.cycles_per_period
        turn = (
            Fraction(round(degrees / 360 * period), period) if period else Fraction(degrees / 360)
        )
        along = np.outer(axis, axis) + 0j
        across, cross = np.eye(3) - along, np.cross(np.eye(3), axis)
        parts = [(0 * turn, along), (turn, (across - 1j * cross) / 2)]
        modes: dict[Fraction, Complex] = {}
        for gain, projector in [*parts, (-turn % 1, parts[1][1].conj())]:
            modes[gain] = modes.get(gain, 0) + projector
        return modes

    def over(self, cycles: int, hertz: Array) -> Complex:
        one_cycle = self.one_cycle(hertz)
        total = np.zeros_like(one_cycle)
        for gain, projector in self.modes.items():
            slip = hertz * float(self.timed.cycle_time) + float(gain)
            slip -= slip.round()
            mean = np.exp(1j * np.pi * slip * (cycles - 1)) * np.sinc(slip * cycles) / np.sinc(slip)
            total += mean[:, None] * (one_cycle @ projector)
        return total

    def one_cycle(self, hertz: Array) -> Complex:
        total = np.zeros((len(hertz), 3), complex)
        for first in range(0, len(hertz), 1024):
            band = slice(first, first + 1024)
            total[band] = self._transform(hertz[band])
        total /= float(self.timed.cycle_time)
        return total

    def lines(self, count: int) -> list[tuple[Fraction, Complex]]:
        """The strongest lines above 0 Hz that survive many cycles, strongest first.

        Each is given as signal periods per cycle, with its response. An FFT of the binned frame
        proposes them, so that long sequences cost n·log n, and each is then computed exactly.
        """
        bins = 2 ** max(12, math.ceil(math.log2(8 * len(self.path.durations))))
        edges = np.linspace(0, 1, bins + 1)
        times = self.path.edges / self.path.edges[-1]
        running = Integrals(self.path).running
        binned = np.array([np.diff(np.interp(edges, times, running[:, k])) for k in range(3)])
        found: list[tuple[Fraction, Complex]] = []
        for gain, projector in self.modes.items():
            offset = -gain % 1 or Fraction(1)
            shifted = binned * np.exp(2j * np.pi * float(offset) * edges[:-1])
            rough = strength(np.fft.ifft(shifted)[:, : bins // 4].T @ projector)
            periods = [offset + int(k) for k in np.argsort(-rough)[: 4 * count]]
            hertz = np.array(periods, dtype=float) / float(self.timed.cycle_time)
            found += zip(periods, self.one_cycle(hertz) @ projector, strict=True)
        return sorted(found, key=lambda line: (-strength(line[1]).round(10), line[0]))[:count]

    def _transform(self, hertz: Array) -> Complex:
        """Pieces alike in length and arc share their exponentials, which are the main cost."""
        path, edges = self.path, self.path.edges
        total = np.zeros((3, 2 * len(hertz)))
        size = max(_BLOCK // len(hertz), 256)
        for first in range(0, len(path.durations), size):
            rows = slice(first, first + size)
            alike, which = np.unique(path.durations[rows] + 1j * path.kinds[rows], False, True)
            factors = np.array([_piece(path.arcs[int(p.imag)], p.real, hertz) for p in alike])
            phases = np.empty((len(which), len(hertz)), complex)
            phases[0] = np.exp(2j * np.pi * hertz * edges[first])
            for row, kind in enumerate(which[:-1].tolist()):
                np.multiply(phases[row], factors[kind, 2], out=phases[row + 1])
            for kind, (of_cos, of_sin, _) in enumerate(factors):
                chosen = which == kind
                vectors = np.hstack([path.starts[rows][chosen], path.headings[rows][chosen]])
                sums = (vectors.T @ phases[chosen].view(float)).view(complex)
                total += (sums[:3] * of_cos + sums[3:] * of_sin).view(float)
        return total.view(complex).T


def _piece(arc: Arc, duration: float, hertz: Array) -> tuple[Complex, Complex, Complex]:
    """∫ cos θ·exp(2πiνt) dt and ∫ sin θ·exp(2πiνt) dt over one piece, and its phase advance."""
    turns = hertz * duration
    half = np.exp(1j * np.pi * turns)
    if not arc.shape.is_square:
        of_cos, of_sin = _shaped_piece(arc, turns)
        return duration * of_cos, duration * of_sin, half * half
    up, down = (
        duration * half * np.exp(0.5j * angle) * np.sinc(turns + angle / (2 * np.pi))
        for angle in (arc.angle, -arc.angle)
    )
    return (up + down) / 2, (up - down) / 2j, half * half


def _shaped_piece(arc: Arc, turns: Array) -> Complex:
    fastest = np.abs(turns).max()
    if fastest > _MOST_PERIODS_IN_A_SHAPED_PULSE:
        raise InputError(
            f"frequencies: the highest has {fastest:,.0f} periods in one shaped pulse, over the "
            f"limit of {_MOST_PERIODS_IN_A_SHAPED_PULSE:,}."
        )
    nodes, weights, _ = gauss_rule()
    edges = arc.panels(math.ceil(fastest / 2))
    total = np.zeros((2, len(turns)), complex)
    for begin, width in zip(edges, np.diff(edges), strict=False):
        moment = begin + width * nodes
        angle = arc.angle * arc.progress(moment)
        signal = np.exp(2j * np.pi * np.outer(moment, turns))
        total += (width * weights * [np.cos(angle), np.sin(angle)]) @ signal
    return total
