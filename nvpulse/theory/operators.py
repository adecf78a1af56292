"""Operators on a few spins: cluster Hamiltonians, global rotations and the Pauli basis."""

from collections.abc import Iterable, Mapping
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from nvpulse.errors import InputError, quote
from nvpulse.theory.interactions import Interaction, native_couplings
from nvpulse.theory.moments import Array
from nvpulse.theory.response import Complex
from nvpulse.units import Value, parse_frequency

MOST_SPINS = 4

Hamiltonian = Mapping[str, float] | ArrayLike
"""In Hz: a Hermitian matrix, or coefficients of Pauli products like {"ZI": 2e6, "XX": 1e4}."""

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def cluster_hamiltonian(
    fields: Iterable[Value],
    couplings: Iterable[tuple[int, int, Value]] = (),
    *,
    interaction: Interaction = "nv",
) -> Complex:
    """Σ h_i Sz_i + Σ J_ij (gx SxSx + gy SySy + gz SzSz) in Hz. Couplings are (i, j, J)."""
    hertz = [float(parse_frequency(field, "fields")) for field in fields]
    spins, weights = _checked_spins(len(hertz)), native_couplings(interaction)
    basis = pauli_basis(spins)

    def term(letter: str, *places: int) -> Complex:
        return basis["".join(letter if k in places else "I" for k in range(spins))]

    total = np.zeros((2**spins, 2**spins), complex)
    for spin, field in enumerate(hertz):
        total += field / 2 * term("Z", spin)
    for i, j, coupling in couplings:
        if i == j or not {i, j} <= set(range(spins)):
            raise InputError(f"couplings: ({i}, {j}) is not two of the spins 0 to {spins - 1}.")
        for letter, weight in zip("XYZ", weights, strict=True):
            total += float(parse_frequency(coupling, "couplings") * weight / 4) * term(letter, i, j)
    return total


def pauli_coefficients(operator: Complex) -> dict[str, float]:
    """The weight of each product of Pauli matrices but the identity; spin 0 is the first letter."""
    _, *basis = pauli_basis(spins_of(operator)).items()
    return {name: float(np.vdot(matrix, operator).real) / len(operator) for name, matrix in basis}


@cache
def pauli_basis(spins: int) -> dict[str, Complex]:
    if spins == 0:
        return {"": np.ones((1, 1), complex)}
    pairs = product(pauli_basis(spins - 1).items(), zip("IXYZ", _PAULIS, strict=True))
    return {name + letter: np.kron(a, b).astype(complex) for (name, a), (letter, b) in pairs}


def as_operator(hamiltonian: Hamiltonian) -> Complex:
    """A checked matrix without its trace, which only sets a global phase."""
    if isinstance(hamiltonian, Mapping):
        basis = pauli_basis(_checked_spins(len(next(iter(hamiltonian), ""))))
        for name in hamiltonian.keys() - basis.keys():
            raise InputError(
                f"{quote(name)} is not a Pauli product here. Give one of I, X, Y, Z for each spin."
            )
        hamiltonian = np.sum([weight * basis[name] for name, weight in hamiltonian.items()], axis=0)
    matrix = np.asarray(hamiltonian, dtype=complex)
    if matrix.shape not in [(2**spins, 2**spins) for spins in range(1, MOST_SPINS + 1)]:
        raise InputError(
            f"A Hamiltonian of 1 to {MOST_SPINS} spins is a square matrix of size 2, 4, 8 or 16, "
            f"not of shape {matrix.shape}."
        )
    if not np.isfinite(matrix).all() or norm(matrix - adjoint(matrix)) > 1e-12 * norm(matrix):
        raise InputError("The Hamiltonian must be finite and Hermitian.")
    return matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))


def spins_of(operator: Complex) -> int:
    return len(operator).bit_length() - 1


def norm(operator: Complex) -> float:
    return float(np.linalg.norm(operator, 2))


def adjoint(operators: Complex) -> Complex:
    return operators.conj().swapaxes(-1, -2)


def commutator(a: Complex, b: Complex) -> Complex:
    return a @ b - b @ a


def exponential(hermitian: Complex) -> Complex:
    """exp(−i·`hermitian`), for a stack of matrices too."""
    values, vectors = np.linalg.eigh(hermitian)
    return vectors * np.exp(-1j * values)[..., None, :] @ adjoint(vectors)


def drive_operator(phase: float, spins: int) -> Complex:
    """Σ cos φ Sx_i + sin φ Sy_i."""
    one = (np.cos(phase) * _PAULIS[1] + np.sin(phase) * _PAULIS[2]) / 2
    terms = [
        np.kron(np.kron(np.eye(2**k), one), np.eye(2 ** (spins - k - 1))) for k in range(spins)
    ]
    return np.sum(terms, axis=0)


def global_rotations(rotations: Array, spins: int) -> Complex:
    """The unitaries that turn every spin's Bloch vector by each of `rotations`."""
    from scipy.spatial.transform import Rotation

    x, y, z, w = Rotation.from_matrix(rotations).as_quat().T
    one = np.tensordot(np.array([w, -1j * x, -1j * y, -1j * z]).T, _PAULIS, 1)
    total = one
    for count in range(2, spins + 1):
        total = np.einsum("kab,kcd->kacbd", total, one).reshape(-1, 2**count, 2**count)
    return total


def _checked_spins(spins: int) -> int:
    if not 1 <= spins <= MOST_SPINS:
        raise InputError(f"Effective Hamiltonians are for 1 to {MOST_SPINS} spins, not {spins}.")
    return spins
