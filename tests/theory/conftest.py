"""Slow, obvious twins of the theory, built on 2×2 matrices and fine time slices."""

import json
from pathlib import Path

import numpy as np
import pytest

from nvpulse.sequences import Frame, Gap, Pulse, Sequence, Shape

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def turn(angle, phase):
    axis = np.cos(phase) * PAULIS[0] + np.sin(phase) * PAULIS[1]
    half = np.asarray(angle)[..., None, None] / 2
    return np.cos(half) * np.eye(2) - 1j * np.sin(half) * axis


@pytest.fixture(scope="session")
def reference():
    """Residuals by quadrature and Hamiltonians by matrix logarithm, computed outside nvpulse."""
    return json.loads(Path(__file__).with_name("known_values.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def sliced_frame():
    """Slice lengths in seconds, and U†·Sz·U in the middle of each, for a start in +z."""

    def sliced(timed, cycles, slices=300):
        middles = (np.arange(slices) + 0.5) / slices
        so_far, lengths, frames = np.eye(2), [], []
        for step, duration in list(timed.timed_steps()) * cycles:
            is_pulse = isinstance(step, Pulse)
            angle, phase = np.radians(
                [float(step.angle), float(step.phase)] if is_pulse else [0, 0]
            )
            now = turn(angle * timed.shape.progress(middles), phase) @ so_far
            toggled = now.conj().swapaxes(1, 2) @ PAULIS[2] @ now
            frames.append(np.einsum("kab,mba->km", toggled, PAULIS).real / 2)
            lengths.append(np.full(slices, float(duration) / slices))
            so_far = turn(angle, phase) @ so_far
        return np.concatenate(lengths), np.concatenate(frames)

    return sliced


@pytest.fixture(scope="session")
def random_walk():
    """A sequence of random frames from +z, some without free time."""

    def walk(seed, count=9):
        random = np.random.default_rng(seed)
        frames = [Frame(2, 1)]
        for _ in range(count):
            axis = (frames[-1].axis + int(random.integers(1, 3))) % 3
            sign, length = int(random.choice([-1, 1])), int(random.choice([0, 1, 1, 2]))
            frames.append(Frame(axis, sign, length))
        return Sequence.from_frames(frames)

    return walk


@pytest.fixture(params=range(10))
def random_timed(request, random_walk):
    """Frame walks, then trains of arbitrary pulses; with each pulse shape."""
    seed = request.param
    shapes = [Shape(), Shape("gaussian", 0.2), Shape("cosine"), Shape("samples", samples=(1, 0, 3))]
    shape = shapes[max(seed % 5 - 1, 0)]
    if seed < 5:
        return random_walk(seed).timed("17 ns", "11 ns", shape=shape)
    random = np.random.default_rng(seed)
    steps = []
    for _ in range(4):
        steps += [Gap(int(random.integers(1, 4))), Pulse(*map(int, random.integers(5, 400, 2)))]
    return Sequence.from_pulses(steps).timed("17 ns", "11 ns", shape=shape)
