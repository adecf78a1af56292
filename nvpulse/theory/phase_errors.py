"""Conditions of order 0 for errors that depend on a pulse's phase.

Each residual is the largest component of the rotation that one period leaves, per unit of the
error. Together with `chirality`, the first four cover every fixed error of amplitude or axis that
pulses about +x, +y, −x and −y can have. None of them enters a verdict.
"""

import numpy as np

from nvpulse.sequences import TimedSequence
from nvpulse.theory.moments import Array

PHASE_ERRORS = {
    "gain": "y pulses are stronger than x pulses",
    "skew": "y pulses are not at 90° to x pulses",
    "asymmetry": "+ pulses are stronger than − pulses",
    "offset": "I or Q has an offset during pulses",
    "leak": "I or Q has an offset during gaps",
}


def phase_residuals(timed: TimedSequence) -> dict[str, float]:
    """By the names in `PHASE_ERRORS`: as shares of the whole angle, and for `leak` of the period.

    `offset` is that of square pulses. The others hold for any shape.
    """
    steps = timed.trajectory()
    x, y, z = np.moveaxis(steps.rotations, 1, 0)
    cos, sin, angles = np.cos(steps.phases), np.sin(steps.phases), steps.angles[:, None]
    # In the toggling frame: the pulse's axis, and the axis at 90° to it, integrated over the angle.
    along = angles * (cos[:, None] * x + sin[:, None] * y)
    across = np.sin(angles) * (cos[:, None] * y - sin[:, None] * x) - (1 - np.cos(angles)) * z
    whole = angles.sum() or 1.0

    def left_by(on_i: Array | float, on_q: Array | float) -> float:
        """For pulses of strength 1 that get this much more on I and on Q."""
        rotation = (on_i * cos + on_q * sin) @ along + (on_q * cos - on_i * sin) @ across
        return float(abs(rotation).max() / whole)

    gaps = np.where(steps.angles == 0, steps.durations, 0) / steps.durations.sum()
    return {
        "gain": left_by(0, sin),
        "skew": left_by(-sin, 0),
        "asymmetry": max(left_by(abs(cos) / 2, 0), left_by(0, abs(sin) / 2)),
        "offset": max(left_by(1, 0), left_by(0, 1)),
        "leak": float(abs(np.array([gaps @ x, gaps @ y])).max()),
    }
