"""Splitting the Magnus terms by what they are made of, and fitting how errors scale."""

from collections import Counter
from itertools import combinations_with_replacement

import numpy as np

from nvpulse.design.diagnosis.clusters import Cluster
from nvpulse.sequences import TimedSequence
from nvpulse.theory import magnus_terms, pauli_coefficients

INGREDIENTS = ("disorder", "Heisenberg", "Ising", "rotation error")
ORDERS = ("zeroth order", "first order", "second order")
FIT_SCALES = np.geomspace(0.5, 1, 4)

_POWERS = {1: "", 2: "²", 3: "³"}


def named_terms(timed: TimedSequence, cluster: Cluster) -> dict[str, dict[str, float]]:
    """Pauli coefficients of each product of ingredients up to second order, less the target.

    Order k is a homogeneous polynomial of degree k + 1 in the ingredients' sizes, so its values
    on a lattice of sizes determine each product exactly.
    """
    parts = np.array([cluster.disorder, cluster.heisenberg, cluster.ising])
    is_there = [*(part.any() for part in parts), cluster.rotation_error != 0]
    present = np.flatnonzero(is_there).tolist()
    if not present:
        return {}
    lattice = np.array([np.bincount(p, minlength=4) / 3 for p in _products(present, 3)])
    values = np.array(
        [
            magnus_terms(
                timed,
                np.tensordot(sizes[:3], parts, 1),
                rotation_error=sizes[3] * cluster.rotation_error,
            )
            for sizes in lattice
        ]
    )
    intended = dict(zip(_products([0, 1, 2], 1), cluster.intended(timed), strict=True))
    terms = {}
    for order in range(3):
        products = _products(present, order + 1)
        powers = np.column_stack([lattice[:, product].prod(axis=1) for product in products])
        operators = np.tensordot(np.linalg.pinv(powers), values[:, order], 1)
        for product, operator in zip(products, operators, strict=True):
            terms[_name(product)] = pauli_coefficients(operator - intended.get(product, 0))
    return terms


def fitted_power(errors: list[float]) -> float | None:
    """The log-log slope over `FIT_SCALES`; None if the error changes sign there."""
    if not (min(errors) > 0 or max(errors) < 0):
        return None
    return float(np.polyfit(np.log(FIT_SCALES), np.log(np.abs(errors)), 1)[0])


def _products(ingredients: list[int], degree: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(ingredients, degree))


def _name(product: tuple[int, ...]) -> str:
    factors = (INGREDIENTS[k] + _POWERS[power] for k, power in Counter(product).items())
    return f"{ORDERS[len(product) - 1]}, {' × '.join(factors)}"
