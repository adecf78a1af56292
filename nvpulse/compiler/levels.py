"""Between the Rabi frequency at the diamond and the volts on I and Q, by the calibration."""

import math

import numpy as np
from numpy.typing import NDArray

from nvpulse.compiler.schema.calibration import Calibration, Imbalance
from nvpulse.timeline.structure import Levels


def to_volts(x: Levels, y: Levels, calibration: Calibration) -> tuple[Levels, Levels]:
    """I and Q that give the Rabi frequencies `x` and `y`, in Hz."""
    mixer, scale = calibration.mixer, volts_per_hertz(calibration)
    if calibration.imbalance == Imbalance():
        skew = math.radians(mixer.skew)
        i, q = scale * (x + y * math.tan(skew)), scale * y / (mixer.gain * math.cos(skew))
    else:
        i, q = _unbalanced(np.asarray(scale * (x + 1j * y), complex), _directions(calibration))
    return i - float(mixer.offset_i), q - float(mixer.offset_q)


def to_drive(i: Levels, q: Levels, calibration: Calibration) -> tuple[Levels, Levels]:
    """The Rabi frequencies along x and y that the volts `i` and `q` give."""
    i, q = i + float(calibration.mixer.offset_i), q + float(calibration.mixer.offset_q)
    parts = np.maximum([i, q, -i, -q], 0)
    field = _directions(calibration) @ parts / volts_per_hertz(calibration)
    return field.real, field.imag


def volts_per_hertz(calibration: Calibration) -> float:
    assert calibration.amplitude is not None
    return float(calibration.amplitude * 4 * calibration.t90)


def _directions(calibration: Calibration) -> NDArray[np.complex128]:
    """What one volt of +I, +Q, −I and −Q makes of the field."""
    mixer = calibration.mixer
    quadrature = 1j * mixer.gain * np.exp(1j * math.radians(mixer.skew))
    return np.array([1, quadrature, -1, -quadrature]) * calibration.imbalance.factors


def _unbalanced(
    field: NDArray[np.complex128], directions: NDArray[np.complex128]
) -> tuple[Levels, Levels]:
    """Each field as a sum of the two neighbouring directions that it lies between."""
    parts = np.zeros((4, len(field)))
    for k, (first, second) in enumerate(zip(directions, np.roll(directions, -1), strict=True)):
        area = (first.conjugate() * second).imag
        a, b = (field.conjugate() * second).imag / area, (first.conjugate() * field).imag / area
        between = (a > 0) & (b >= 0)
        parts[k, between], parts[(k + 1) % 4, between] = a[between], b[between]
    return parts[0] - parts[2], parts[1] - parts[3]
