"""Magnus terms as operators, and the exact effective Hamiltonian that they approach.

Both work out each distinct step once in its own frame, turn the result into the toggling frame,
and join neighbours pairwise.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from nvpulse.errors import InputError
from nvpulse.sequences import SequenceLike, Shape, TimedSequence, as_timed
from nvpulse.theory.moments import Arc, Array, moments, turn_functions
from nvpulse.theory.operators import (
    Hamiltonian,
    adjoint,
    as_operator,
    commutator,
    drive_operator,
    exponential,
    global_rotations,
    norm,
    pauli_coefficients,
    spins_of,
)
from nvpulse.theory.path import split_pulse
from nvpulse.theory.response import Complex

Join = Callable[[Complex, Complex], Complex]

_SAMPLED_ANGLES = np.arange(5) * 2 * np.pi / 5
_SAMPLES_TO_FUNCTIONS = np.linalg.inv(turn_functions(_SAMPLED_ANGLES).T)
_STEPS_AT_ONCE = 512
_SLICES_PER_RADIAN = 64
_MOST_SLICES = 20_000


def magnus_terms(
    sequence: SequenceLike, hamiltonian: Hamiltonian, *, rotation_error: float = 0.0
) -> tuple[Complex, Complex, Complex]:
    """H⁽⁰⁾, H⁽¹⁾ and H⁽²⁾ over one period, in Hz, for one- and two-body terms on 1 to 4 spins.

    Pulses have their length and shape, and turn too far by the fraction `rotation_error`.
    """
    timed, operator = as_timed(sequence), as_operator(hamiltonian)
    for name, weight in pauli_coefficients(operator).items():
        if len(name.replace("I", "")) > 2 and abs(weight) > 1e-12 * np.abs(operator).max():
            raise InputError(
                f"The Hamiltonian has the term {name}. Give only one- and two-body terms."
            )
    of_step = partial(_step_series, operator, rotation_error, timed.shape)
    series = _over_period(timed, spins_of(operator), of_step, _join_series)
    zeroth, first, second = 1j * series / (2 * np.pi * float(timed.period))
    return zeroth, first, second


def effective_hamiltonian(
    sequence: SequenceLike, hamiltonian: Hamiltonian, *, rotation_error: float = 0.0
) -> Complex:
    """i·log(U)/(2πT) in Hz, for the exact propagator U of one period in the toggling frame.

    This is the principal logarithm, so energies beyond ±1/(2T) fold back.
    """
    from scipy.linalg import schur

    timed, operator = as_timed(sequence), as_operator(hamiltonian)
    of_step = partial(_step_propagator, operator, rotation_error, timed.shape)
    (propagator,) = _over_period(timed, spins_of(operator), of_step, np.matmul)
    diagonal, vectors = schur(propagator, output="complex")
    energies = -np.angle(np.diag(diagonal)) / (2 * np.pi * float(timed.period))
    return vectors * energies @ adjoint(vectors)


def _over_period(
    timed: TimedSequence, spins: int, of_step: Callable[[float, float, float], Complex], join: Join
) -> Complex:
    trajectory = timed.trajectory()
    steps = np.column_stack([trajectory.durations, trajectory.angles, trajectory.phases]).tolist()
    remembered = lru_cache(maxsize=_STEPS_AT_ONCE)(of_step)
    stretches = []
    for first in range(0, len(steps), _STEPS_AT_ONCE):
        rows = slice(first, first + _STEPS_AT_ONCE)
        turns = global_rotations(trajectory.rotations[rows], spins)[:, None]
        own = np.array([remembered(*step) for step in steps[rows]])
        stretches.append(_join_all(adjoint(turns) @ own @ turns, join))
    return _join_all(np.array(stretches), join)


def _join_all(stack: Complex, join: Join) -> Complex:
    while len(stack) > 1:
        paired = len(stack) // 2 * 2
        stack = np.concatenate([join(stack[1:paired:2], stack[:paired:2]), stack[paired:]])
    return stack[0]


def _join_series(later: Complex, earlier: Complex) -> Complex:
    """log(exp(later)·exp(earlier)), order by order."""
    (x0, x1, x2), (a0, a1, a2) = later.swapaxes(0, 1), earlier.swapaxes(0, 1)
    swept = commutator(x0, a0)
    mixed = (commutator(x0, a1) + commutator(x1, a0)) / 2 + commutator(x0 - a0, swept) / 12
    return np.stack([x0 + a0, x1 + a1 + swept / 2, x2 + a2 + mixed], axis=1)


def _turned(operator: Complex, drive: Complex, angles: Array) -> Complex:
    """The operator in the toggling frame, after a pulse has turned by each of `angles`."""
    levels, vectors = np.linalg.eigh(drive)
    phases = np.exp(1j * angles[:, None, None] * np.subtract.outer(levels, levels))
    return vectors @ (phases * (adjoint(vectors) @ operator @ vectors)) @ adjoint(vectors)


def _step_series(
    operator: Complex, error: float, shape: Shape, duration: float, angle: float, phase: float
) -> Complex:
    drive = drive_operator(phase, spins_of(operator))
    series = []
    for quarters, (arc, share) in enumerate(split_pulse(angle, shape)):
        samples = _turned(operator, drive, quarters % 4 * np.pi / 2 + _SAMPLED_ANGLES)
        parts = 2 * np.pi * duration * share * np.tensordot(_SAMPLES_TO_FUNCTIONS, samples, 1)
        generators = -1j * np.concatenate([parts, [error * arc.angle * drive]])
        weights, pairs = moments(arc), commutator(generators[:, None], generators)
        inner = np.tensordot(weights.nested, pairs, 2)
        series.append(
            [
                np.tensordot(weights.single, generators, 1),
                np.tensordot(weights.double, pairs, 2) / 2,
                commutator(generators, inner).sum(axis=0) / 6,
            ]
        )
    return _join_all(np.array(series), _join_series)


def _step_propagator(
    operator: Complex, error: float, shape: Shape, duration: float, angle: float, phase: float
) -> Complex:
    drive = drive_operator(phase, spins_of(operator))
    action, played = 2 * np.pi * duration * operator, angle * (1 + error)
    if shape.is_square or angle == 0:
        return (exponential(-angle * drive) @ exponential(action + played * drive))[None]
    return (exponential(angle * error * drive) @ _shaped(action, drive, played, shape))[None]


def _shaped(action: Complex, drive: Complex, angle: float, shape: Shape) -> Complex:
    """Fourth-order steps on two Gauss points each, in the frame that turns with the pulse."""
    radians = abs(angle) + norm(action)
    slices = math.ceil(_SLICES_PER_RADIAN * radians)
    if slices > _MOST_SLICES:
        raise InputError(
            f"The spins turn by {radians:,.0f} rad in one shaped pulse, which needs over "
            f"{_MOST_SLICES:,} integration steps. Shorten it, or use square pulses."
        )
    edges = Arc(abs(angle), shape).panels(max(slices, 1))
    widths = np.diff(edges)
    early, late = (
        widths[:, None, None] * _turned(action, drive, angle * shape.progress(edges[:-1] + at))
        for at in np.outer([0.5 - 12**-0.5, 0.5 + 12**-0.5], widths)
    )
    steps = (early + late) / 2 - 1j * math.sqrt(3) / 12 * commutator(late, early)
    return _join_all(exponential(steps), np.matmul)
