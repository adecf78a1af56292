"""How fast a lone spin drifts under a sequence, over detuning and rotation error."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nvpulse.sequences import TimedSequence
from nvpulse.simulators.spins import Segment, cycle_drive
from nvpulse.types import Reals

# A turn by this angle leaves 0.8 of the polarization, averaged over starts along x, y and z.
_ANGLE_AT_T80 = np.arccos(0.7)


@dataclass(frozen=True, eq=False)
class Robustness:
    """`drift_hz[i, j]` is the spin's leftover precession at `rotation_errors[i]`, `detunings[j]`.

    Both axes are symmetric about a middle point at zero.
    """

    detunings: Reals
    rotation_errors: Reals
    drift_hz: Reals

    def windows(self, time: float) -> tuple[float, float]:
        """The largest detuning, and rotation error, up to which a spin keeps 0.8 for `time`."""
        holds = self.drift_hz <= drift_limit(time)
        row, column = holds[len(holds) // 2], holds[:, holds.shape[1] // 2]
        return _window(self.detunings, row), _window(self.rotation_errors, column)


def drift_limit(time: float) -> float:
    """The drift in Hz that brings the polarization to 0.8 in `time`."""
    return float(_ANGLE_AT_T80 / (2 * np.pi * time))


def robustness(timed: TimedSequence, detunings: Reals, rotation_errors: Reals) -> Robustness:
    """The rotation that one period leaves, as a rate. It cannot exceed half a turn a period."""
    shape = (len(rotation_errors), len(detunings))
    # A rotation is the first column (a, b) of its SU(2) matrix. The last one is the ideal cycle.
    field = np.append(np.broadcast_to(detunings, shape), 0)
    scale = np.append(np.broadcast_to(1 + rotation_errors[:, None], shape), 1)
    a, b = np.ones_like(field, dtype=complex), np.zeros_like(field, dtype=complex)
    steps: dict[Segment, tuple[NDArray, NDArray]] = {}
    for segment in cycle_drive(timed):
        assert isinstance(segment, Segment)
        if segment not in steps:
            if len(steps) > 256:
                steps.clear()
            z, across = np.pi * field * segment.duration, scale * segment.angle / 2
            size = np.hypot(z, across)
            sine = -1j * np.sinc(size / np.pi)
            steps[segment] = np.cos(size) + sine * z, sine * across * np.exp(1j * segment.phase)
        a, b = _after(*steps[segment], a, b)
    cycle = a, b
    for _ in range(timed.period_cycles - 1):
        a, b = _after(*cycle, a, b)
    a, b = _after(a[-1].conj(), -b[-1], a[:-1], b[:-1])
    angle = 2 * np.arctan2(np.hypot(a.imag, np.abs(b)), np.abs(a.real))
    drift = angle.reshape(shape) / (2 * np.pi * float(timed.period))
    return Robustness(detunings, rotation_errors, drift)


def _after(p: NDArray, q: NDArray, a: NDArray, b: NDArray) -> tuple[NDArray, NDArray]:
    return p * a - q.conj() * b, q * a + p.conj() * b


def _window(values: Reals, holds: NDArray[np.bool_]) -> float:
    middle = len(values) // 2
    outwards = np.logical_and.accumulate(holds[middle:] & holds[middle::-1])
    return float(values[middle:][outwards].max(initial=0))
