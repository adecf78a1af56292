"""T80, AC field and XXZ error in the infinite diamond, in plain NumPy.

It imports nothing from nvpulse: it reads the frames from the sequence files, finds the pulses,
places the spins and multiplies the matrices itself. Times are in µs and frequencies in MHz.
"""

import tomllib
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

SEQUENCES = Path(__file__).parents[1] / "sequences"
SPINS = 4
NEIGHBOURS = 200
LAMBDAS = (-0.4, 0, 0.5, 1)
HALF_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
# S[spin, axis], with spin 0 as the probe.
S = np.array(
    [
        [np.kron(np.kron(np.eye(2**k), s), np.eye(2 ** (SPINS - 1 - k))) for s in HALF_PAULI]
        for k in range(SPINS)
    ]
)
STARTS = np.array(
    [reduce(np.kron, [np.array(v) / np.linalg.norm(v)] * SPINS) for v in ([1, 1], [1, 1j], [1, 0])]
).T


@dataclass(frozen=True)
class Diamond:
    ppm: float
    disorder: float
    rotation_error: float
    tau: float
    t90: float


DENSE = Diamond(3.8, 4.0, 0.01, 0.025, 0.010)
DILUTE = Diamond(0.1, 0.5, 0.012, 0.200, 0.025)


def read_frames(name: str) -> str:
    return tomllib.loads((SEQUENCES / f"{name}.toml").read_text("utf-8"))["frames"]


def turn(quarter: int, angle: float | np.ndarray = np.pi / 2) -> np.ndarray:
    """What a pulse of phase `quarter` × 90° does to the Bloch vector."""
    x, y = np.cos(quarter * np.pi / 2), np.sin(quarter * np.pi / 2)
    cross, angle = np.array([[0, 0, y], [0, 0, -x], [-y, x, 0]]), np.array(angle)[..., None, None]
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def period_of(frames: str) -> list[tuple[bool, int, np.ndarray]]:
    """For each frame of a period: whether it has a gap, the next pulse, and the rotation so far."""
    words = frames.split()
    assert words[0] == "+z"
    vectors = [np.eye(3)["xyz".index(w.strip("()")[1])] * (-1 if "-" in w else 1) for w in words]
    rotation, quarters = np.eye(3), []
    for wanted in np.roll(vectors, -1, axis=0):
        (quarter,) = (q for q in range(4) if np.allclose((turn(q) @ rotation)[2], wanted))
        rotation = (turn(quarter) @ rotation).round()
        quarters.append(quarter)
    rotation, steps = np.eye(3), []
    while not steps or not np.array_equal(rotation, np.eye(3)):
        for word, quarter in zip(words, quarters, strict=True):
            steps.append((not word.startswith("("), quarter, rotation))
            rotation = (turn(quarter) @ rotation).round()
    return steps


def duration(steps: list, diamond: Diamond) -> float:
    return sum(has_gap * diamond.tau + diamond.t90 for has_gap, _, _ in steps)


def probe_couplings(rng: np.random.Generator, draws: int, ppm: float) -> np.ndarray:
    """[draw, spin, spin]: a probe in the middle of a ball, and the spins bound to it most."""
    radius = (3 * NEIGHBOURS / (4 * np.pi * ppm * 1.76e-4)) ** (1 / 3)
    places = rng.normal(size=(draws, NEIGHBOURS, 3))
    places /= np.linalg.norm(places, axis=2, keepdims=True)
    places *= radius * rng.random((draws, NEIGHBOURS, 1)) ** (1 / 3)

    def coupling(apart: np.ndarray) -> np.ndarray:
        squared = (apart**2).sum(axis=-1)
        squared[squared == 0] = np.inf
        return 52 * (3 * apart[..., 2] ** 2 / squared - 1) / squared**1.5

    rows, to_probe = np.arange(draws), abs(coupling(places))
    members, bonds, taken = [np.zeros((draws, 3))], to_probe, np.zeros_like(to_probe, dtype=bool)
    while len(members) < SPINS:
        best = np.where(taken, -1, bonds).argmax(axis=1)
        taken[rows, best] = True
        members.append(places[rows, best])
        through = np.minimum(
            to_probe[rows, best, None], abs(coupling(places - members[-1][:, None]))
        )
        bonds = np.maximum(bonds, through)
    cluster = np.stack(members, axis=1)
    return coupling(cluster[:, :, None] - cluster[:, None])


def interaction(couplings: np.ndarray, g: tuple[float, float, float]) -> np.ndarray:
    return np.tensordot(couplings / 2, np.einsum("a,iamn,janp->ijmp", g, S, S), 2)


def propagator(hamiltonian: np.ndarray, time: float) -> np.ndarray:
    energies, vectors = np.linalg.eigh(hamiltonian)
    return vectors * np.exp(-2j * np.pi * time * energies)[:, None] @ vectors.conj().swapaxes(1, 2)


def probe_polarization(states: np.ndarray) -> np.ndarray:
    """For the starts x, y and z, the mean over draws of the probe's polarization along it."""
    return np.einsum("dma,amn,dna->a", states.conj(), 2 * S[0], states).real / len(states)


class Experiment:
    """Draws of a diamond on one bench, whose four phases are off by `scale` × 0.5 % and 0.5°."""

    def __init__(self, diamond: Diamond, draws: int, seed: int, scale: float = 1.0) -> None:
        rng, self.diamond = np.random.default_rng(seed), diamond
        amplitudes = 1 + scale * 0.005 * rng.normal(size=4)
        phases = np.radians(90 * np.arange(4) + scale * 0.5 * rng.normal(size=4))
        self.couplings = probe_couplings(rng, draws, diamond.ppm)
        fields = diamond.disorder * rng.normal(size=(draws, SPINS))
        self.free = interaction(self.couplings, (1, 1, -1)) + np.tensordot(fields, S[:, 2], 1)
        rabi = (1 + diamond.rotation_error * rng.normal(size=(draws, 1, 1))) / (4 * diamond.t90)
        x, y = S[:, :2].sum(axis=0)
        self.pulses = [
            propagator(self.free + rabi * size * (np.cos(at) * x + np.sin(at) * y), diamond.t90)
            for size, at in zip(amplitudes, phases, strict=True)
        ]

    def period(self, steps: list, gaps: np.ndarray) -> np.ndarray:
        """The propagator of one period, with gaps of these lengths on x, y and z."""
        waits = {gap: propagator(self.free, gap) for gap in set(gaps)}
        factors = []
        for has_gap, quarter, rotation in steps:
            factors += [gaps[abs(rotation[2]).argmax()]] * has_gap + [str(quarter)]
        known = waits | {str(quarter): pulse for quarter, pulse in enumerate(self.pulses)}

        def product(part: tuple) -> np.ndarray:
            if len(part) == 1:
                return known[part[0]]
            if part in known:
                return known[part]
            result = product(part[len(part) // 2 :]) @ product(part[: len(part) // 2])
            if len(part) <= 8:
                known[part] = result
            return result

        return product(tuple(factors))

    def t80(self, steps: list, t1s: tuple[float, ...] = (np.inf,)) -> list[float]:
        """For each T1. Relaxation is taken as its average over the three axes, 2/(3·T1)."""
        step = self.period(steps, np.full(3, self.diamond.tau))
        stride, states, times, values = duration(steps, self.diamond), STARTS, [0.0], [1.0]
        while values[-1] > 0.8:
            states = step @ states
            times.append(times[-1] + stride)
            values.append(probe_polarization(states).mean())
            if len(times) > 16 and len(times) % 8 == 1:
                step, stride = step @ step, 2 * stride
        crossings = []
        for t1 in t1s:
            relaxed = values * np.exp(-2 * np.array(times) / (3 * t1))
            ends = (relaxed <= 0.8).argmax() - np.arange(2)
            crossings.append(float(np.interp(0.8, relaxed[ends], np.take(times, ends))))
        return crossings

    def xxz_error(self, steps: list) -> float:
        """The RMS difference from the target alone, over λ, starts and periods up to 50 µs."""
        whole, misses = duration(steps, self.diamond), []
        gap_counts = sum(has_gap * abs(rotation[2]) for has_gap, _, rotation in steps)
        # A π/2 pulse gives half its time to the frame before it and half to the one after.
        in_pulses = self.diamond.t90 * sum(abs(rotation[2]) for _, _, rotation in steps)
        for value in LAMBDAS:
            shares = np.array([2 - value, 2 - value, 2 + 2 * value]) / 6
            gaps = (shares * whole - in_pulses) / gap_counts
            assert gaps.min() > -1e-12, f"λ = {value} is out of reach"
            played = self.period(steps, gaps.round(12))
            target = propagator(interaction(self.couplings, tuple(1 - 2 * shares)), whole)
            ours = theirs = STARTS
            for _ in range(int(50 / whole)):
                ours, theirs = played @ ours, target @ theirs
                misses.append(probe_polarization(ours) - probe_polarization(theirs))
        return float(np.sqrt(np.mean(np.square(misses))))


def ac_field(steps: list, diamond: Diamond) -> float:
    """The strongest average field per unit of signal, over the harmonics of the period."""
    tick = np.gcd(round(diamond.tau * 1e4), round(diamond.t90 * 1e4)) / 1e5
    in_pulse = (np.arange(round(diamond.t90 / tick)) + 0.5) * tick / diamond.t90 * np.pi / 2
    path = []
    for has_gap, quarter, rotation in steps:
        path += [np.tile(rotation[2], (has_gap * round(diamond.tau / tick), 1))]
        path += [(turn(quarter, in_pulse) @ rotation)[:, 2]]
    lines = np.fft.rfft(np.vstack(path), axis=0, norm="forward")[1:]
    return float(np.linalg.norm(np.stack([lines.real, lines.imag], 1), 2, axis=(1, 2)).max())
