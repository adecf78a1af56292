from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm, logm

from nvpulse.errors import InputError
from nvpulse.sequences import Pulse, Sequence, Shape, load
from nvpulse.theory import (
    check,
    cluster_hamiltonian,
    effective_hamiltonian,
    magnus_terms,
    pauli_coefficients,
)

PAIR = cluster_hamiltonian(["4 MHz", 0], [(0, 1, "35 kHz")])
TRIO = cluster_hamiltonian([3e5, -2e5, 1e5], [(0, 1, 2e5), (0, 2, -3e5), (1, 2, 1e5)])
X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])


def laboratory_logarithm(timed, hamiltonian, error=0.0, slices=1):
    """The effective Hamiltonian from plain matrix exponentials, with no toggling frame."""
    spins = len(hamiltonian).bit_length() - 1
    played = ideal = np.eye(len(hamiltonian))
    for step, duration in timed.timed_steps():
        free = 2 * np.pi * float(duration) * hamiltonian
        if not isinstance(step, Pulse):
            played = expm(-1j * free) @ played
            continue
        angle, phase = np.radians([float(step.angle), float(step.phase)])
        one = (np.cos(phase) * X + np.sin(phase) * Y) / 2
        drive = angle * sum(
            reduce(np.kron, [one if k == spin else np.eye(2) for k in range(spins)])
            for spin in range(spins)
        )
        shares = timed.shape.slices(slices)[:, None, None]
        for part in expm(-1j * (free / slices + shares * (1 + error) * drive)):
            played = part @ played
        ideal = expm(-1j * drive) @ ideal
    played, ideal = (np.linalg.matrix_power(u, timed.period_cycles) for u in (played, ideal))
    return 1j * logm(ideal.conj().T @ played) / (2 * np.pi * float(timed.period))


@pytest.mark.parametrize("name", ["droid-r2d2", "dirac2", "droid-60", "xy8"])
def test_known_pair(reference, name):
    timed = load(name).timed("25 ns", "10 ns")
    operators = [effective_hamiltonian(timed, PAIR), *magnus_terms(timed, PAIR)]
    known = [reference[name]["exact"], *reference[name]["magnus"]]
    for operator, values in zip(operators, known, strict=True):
        found = pauli_coefficients(operator)
        assert found == pytest.approx({pauli: values.get(pauli, 0) for pauli in found}, abs=0.01)


def test_exact_hamiltonian_matches_the_laboratory_frame(random_timed):
    is_square = random_timed.shape.is_square
    expected = laboratory_logarithm(random_timed, TRIO, 0.02, 1 if is_square else 180)
    found = effective_hamiltonian(random_timed, TRIO, rotation_error=0.02)
    np.testing.assert_allclose(found, expected, atol=1e-6 if is_square else 10)


@pytest.mark.parametrize("seed", range(3))
def test_terms_are_the_taylor_coefficients_of_the_logarithm(random_walk, seed):
    """With a different anisotropy on each bond, and an antisymmetric exchange."""
    timed = random_walk(seed).timed("17 ns", "11 ns")
    weights = {"ZII": 2e5, "IZI": -1e5, "ZZI": 4e4, "XIX": 3e4, "YIY": 3e4, "IXY": 5e4, "IYX": -5e4}
    letters = {"I": np.eye(2), "X": X, "Y": Y, "Z": np.diag([1, -1])}
    matrix = sum(w * reduce(np.kron, [letters[c] for c in name]) for name, w in weights.items())
    sizes = 0.1 * np.cos(np.pi * (np.arange(10) + 0.5) / 10)
    values = [laboratory_logarithm(timed, s * matrix, s * 0.02).ravel() / s for s in sizes]
    taylor = np.polynomial.polynomial.polyfit(sizes, np.array(values), 9)
    for term, expected in zip(
        magnus_terms(timed, weights, rotation_error=0.02), taylor, strict=False
    ):
        assert np.abs(term).max() > 10
        np.testing.assert_allclose(term.ravel(), expected, atol=1e-3)


def test_what_is_left_after_order_k_falls_as_power_k_plus_2(random_timed):
    def left(size):
        exact = effective_hamiltonian(random_timed, size * TRIO, rotation_error=size / 50)
        terms = magnus_terms(random_timed, size * TRIO, rotation_error=size / 50)
        return np.linalg.norm(exact - np.cumsum(terms, axis=0), axis=(1, 2))

    assert np.log2(left(0.1) / left(0.05)) == pytest.approx([2, 3, 4], abs=0.1)


def test_one_spin_feels_the_disorder_rules(random_timed):
    rules, field, period = check(random_timed).rules, 1e6, float(random_timed.period)
    terms = magnus_terms(random_timed, {"Z": field / 2})
    sizes = [2 * max(map(abs, pauli_coefficients(term).values())) / field for term in terms]
    turn = 2 * np.pi * field * period
    expected = [
        rules["disorder"].finite,
        rules["disorder-disorder"].finite * turn / 2,
        rules["disorder-2"].finite * turn**2 / 6,
    ]
    assert sizes == pytest.approx(expected, abs=1e-10)


def test_a_start_off_z_and_a_long_cycle():
    timed = (Sequence.from_frames("-x*3 +y -x -y") * 100).timed("1 ns", 0)
    for operator in (magnus_terms(timed, {"Z": 3.0})[0], effective_hamiltonian(timed, {"Z": 3.0})):
        assert pauli_coefficients(operator) == pytest.approx({"X": -2, "Y": 0, "Z": 0}, abs=1e-4)


@pytest.mark.parametrize(
    ("hamiltonian", "words"),
    [
        ({"ZZZ": 1}, "two-body"),
        ({"ZI": 1, "Z": 1}, "not a Pauli product"),
        ({"ZIIII": 1}, "1 to 4 spins"),
        (np.ones((3, 3)), "square matrix"),
        ([[0, 1], [0, 0]], "Hermitian"),
        ([[np.nan, 0], [0, 0]], "finite"),
    ],
)
def test_bad_hamiltonians(hamiltonian, words):
    with pytest.raises(InputError, match=words):
        magnus_terms(load("xy8"), hamiltonian)


def test_a_shaped_pulse_too_long_to_integrate_is_refused():
    with pytest.raises(InputError, match="square pulses"):
        effective_hamiltonian(load("xy8").timed(t90="1 ms", shape=Shape("gaussian")), PAIR)
