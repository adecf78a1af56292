"""How fast a lone spin drifts under a sequence, over detuning and rotation error."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from nvpulse.sequences import TimedSequence, spinors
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
    # One more spin, without any error, gives the rotation that the period is meant to leave.
    field = np.append(np.broadcast_to(detunings, shape), 0)
    scale = np.append(np.broadcast_to(1 + rotation_errors[:, None], shape), 1)

    @lru_cache(maxsize=256)
    def step(segment: Segment) -> spinors.Spinor:
        along = 2 * np.pi * field * segment.duration
        return spinors.rotation(scale * segment.angle, along, segment.phase)

    a, b = spinors.power(spinors.in_turn(map(step, cycle_drive(timed))), timed.period_cycles)
    left = spinors.in_turn([(a[:-1], b[:-1]), spinors.power((a[-1:], b[-1:]), -1)])
    drift = spinors.angle(left).reshape(shape) / (2 * np.pi * float(timed.period))
    return Robustness(detunings, rotation_errors, drift)


def _window(values: Reals, holds: NDArray[np.bool_]) -> float:
    middle = len(values) // 2
    outwards = np.logical_and.accumulate(holds[middle:] & holds[middle::-1])
    return float(values[middle:][outwards].max(initial=0))
