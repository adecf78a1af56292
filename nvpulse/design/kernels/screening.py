"""Which rules a list of frames meets, in exact integers, stopping at the first that fails."""

from collections.abc import Iterable
from functools import cache
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nvpulse.design.kernels import rule_sums
from nvpulse.design.kernels.frame_codes import SKIP, Codes, gap_lengths
from nvpulse.design.kernels.rule_sums import (
    joint_sums,
    ordered_sums,
    row_sums,
    second_order_sums,
    weigh,
)
from nvpulse.jit import inner, kernel
from nvpulse.sequences import RULE_NAMES
from nvpulse.types import Integers

(
    _DISORDER,
    _ISING,
    _PARITY,
    _CHIRALITY,
    _DISORDER_DISORDER,
    _DISORDER_ISING,
    _ISING_ISING,
    _DISORDER_HEISENBERG,
    _ISING_HEISENBERG,
    _CROSS_TERMS,
    _DISORDER_2,
) = range(len(RULE_NAMES))

# Each sum is a polynomial of degree three at most in the times that `weigh` takes. If it is zero
# at these few whole numbers, it is zero for every τ and t90, or for a τ of its own on each axis.
_IDEAL = [(1, 1, 1, 0, 0)]
_WITH_PULSES = [(1, 1, 1, 1, 0), (1, 1, 1, 0, 1), (0, 0, 0, 1, 1), (1, 1, 1, 2, 2)]
_TUNABLE = [(*taus, 0, 0) for taus in product((0, 1), repeat=3) if 0 < sum(taus) < 3]

_MOST_PACKED = 511


@cache
def _packed_sums() -> Integers:
    """Parity and chirality of two gaps' pulses, by five frames of three bits each.

    An entry holds six signed ten-bit counters, so a sum of entries is zero only if all six are.
    """
    pulse = np.zeros((8, 8), dtype=np.int64)
    pulse[:6, :6] = rule_sums.JOINTS[:, :, rule_sums.PARITY : rule_sums.ISING_OVERLAP] @ (
        1 << 10 * np.arange(6)
    )
    slot = pulse[:, :, None] + pulse[None]
    slot[:, SKIP] = pulse
    return (slot[:, :, :, None, None] + slot).ravel(order="F")


class Screen(NamedTuple):
    """`rules` by their place in `RULE_NAMES`, and room to test frames of the given `lengths`."""

    rules: Integers
    pulses: bool
    timings: Integers
    lengths: Integers
    charges: Integers
    weights: Integers
    matrix: Integers
    joints: Integers


def make_screen(
    rules: Iterable[str], lengths: Integers, *, pulses: bool = False, tunable: bool = False
) -> Screen:
    """A test of the `ideal` reading. With `pulses`, the pulse terms of Table I must vanish too.

    With `tunable`, the rules must hold whatever the length of the gaps on each axis.
    """
    charges, weights = np.zeros((2, len(lengths)), dtype=np.int64)
    return Screen(
        np.array([RULE_NAMES.index(rule) for rule in rules], dtype=np.int64),
        pulses,
        np.array(_IDEAL + _WITH_PULSES * pulses + _TUNABLE * tunable, dtype=np.int64),
        lengths,
        charges,
        weights,
        np.zeros((3, 3), dtype=np.int64),
        np.zeros(rule_sums.TERMS, dtype=np.int64),
    )


def count_held(
    walks: Codes, rules: Iterable[str], *, pulses: bool = False, tunable: bool = False
) -> Codes:
    """For each row of `walks`, how many of `rules` hold before the first that fails."""
    walks, rules, size = np.ascontiguousarray(walks), tuple(rules), walks.shape[1]
    held = np.zeros(len(walks), dtype=np.int8)
    quick = list(takewhile({"parity", "chirality"}.__contains__, rules))
    if pulses and quick and size % 4 == 0 and size <= _MOST_PACKED:
        is_parity = np.array([rule == "parity" for rule in quick])
        _count_quickly(walks.view("<u4"), _packed_sums(), is_parity, held)
    else:
        quick = []
    screen = make_screen(rules, gap_lengths(size), pulses=pulses, tunable=tunable)
    _count_the_rest(walks, screen, len(quick), held)
    return held


@kernel
def _count_quickly(
    fours: NDArray[np.uint32], packed: Integers, is_parity: NDArray[np.bool_], held: Codes
) -> None:
    """Nearly all candidates end here, after one look-up and one addition for every four frames."""
    for row in range(len(fours)):
        total, following = 0, fours[row, 0] & 7
        for at in range(fours.shape[1] - 1, -1, -1):
            four = np.int64(fours[row, np.uint64(at)])
            twos = (four | four >> 5) & 0x3F003F
            total += packed[np.uint64((twos | twos >> 10) & 0xFFF | following << 12)]
            following = four & 7
        parity = total << 34 >> 34
        count = 0
        while count < len(is_parity) and (parity if is_parity[count] else total - parity) == 0:
            count += 1
        held[row] = count


@kernel
def _count_the_rest(walks: Codes, screen: Screen, start: int, held: Codes) -> None:
    for row in range(len(walks)):
        if held[row] == start:
            held[row] = first_failure(walks[row], screen, start)


@kernel
def first_failure(codes: Codes, screen: Screen, start: int) -> int:
    """The place of the first rule from `start` on that fails, or the number of rules."""
    for place in range(start, len(screen.rules)):
        rule = screen.rules[place]
        for timing in range(0 if rule in (_PARITY, _CHIRALITY) else len(screen.timings)):
            if not _frames_cancel(codes, rule, screen, timing):
                return place
        if (screen.pulses or rule == _CHIRALITY) and not _joints_cancel(codes, rule, screen.joints):
            return place
    return len(screen.rules)


@inner
def _frames_cancel(codes: Codes, rule: int, screen: Screen, timing: int) -> bool:
    times, charges, weights = screen.timings[timing], screen.charges, screen.weights
    weigh(codes, screen.lengths, times, charges, weights)
    if rule == _DISORDER:
        return row_sums(codes, charges) == (0, 0, 0)
    if rule == _ISING:
        x, y, z = row_sums(codes, weights)
        return x == y == z or not times[0] == times[1] == times[2]
    if rule == _DISORDER_2:
        return second_order_sums(codes, charges) == (0, 0, 0)
    if rule == _CROSS_TERMS:
        return True  # They arise only inside pulses, and Table I leaves them out.
    first = weights if rule in (_ISING_ISING, _ISING_HEISENBERG) else charges
    matrix = screen.matrix
    ordered_sums(codes, first, charges if rule == _DISORDER_DISORDER else weights, matrix)
    for axis in range(3):
        if rule in (_DISORDER_HEISENBERG, _ISING_HEISENBERG):
            # The squares of a frame's components add up to 1, the Heisenberg term's weight.
            if matrix[axis, 0] + matrix[axis, 1] + matrix[axis, 2]:
                return False
        elif matrix[axis, axis - 1] or matrix[axis, axis - 2]:
            return False
    return True


_JOINT_TERMS = np.zeros((len(RULE_NAMES), 2), dtype=np.int64)
_JOINT_TERMS[_PARITY] = rule_sums.PARITY, rule_sums.CHIRALITY
_JOINT_TERMS[[_CHIRALITY, _DISORDER_DISORDER]] = rule_sums.CHIRALITY, rule_sums.ISING_OVERLAP
_JOINT_TERMS[_ISING_ISING] = rule_sums.ISING_OVERLAP, rule_sums.MIXED_OVERLAP
_JOINT_TERMS[_DISORDER_ISING] = rule_sums.MIXED_OVERLAP, rule_sums.TERMS


@inner
def _joints_cancel(codes: Codes, rule: int, joints: Integers) -> bool:
    first, end = _JOINT_TERMS[rule, 0], _JOINT_TERMS[rule, 1]
    if first < end:
        joint_sums(codes, joints)
    left = 0
    for term in range(first, end):
        left |= joints[term]
    return left == 0
