"""Strings of propagators rewritten so that each repeated block is multiplied once.

This is Re-Pair compression, up to a common phase: when gx = gy, shifting the phase of every
pulse in a block only turns the block's propagator about z.
"""

import math
from collections import defaultdict
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

FULL_TURN = 2**48
"""Phases are whole numbers of this part of a turn, so that equal differences compare equal."""

Token = tuple[int, int | None]
"""A symbol turned by a phase. The phase is None if turning changes nothing, as for a gap."""


class Leaf(NamedTuple):
    """A constant drive. `phase` is zero wherever a token can carry it."""

    duration: float
    angle: float
    phase: float


class Pair(NamedTuple):
    """The symbol `first`, then the symbol `second` turned by `phase`."""

    first: int
    second: int
    phase: int


class Grammar:
    """`rules[symbol]` says what each symbol stands for."""

    def __init__(self, *, axial: bool) -> None:
        self.rules: list[Leaf | Pair] = []
        self._axial = axial
        self._leaves: dict[tuple[float, float, float], int] = {}
        self._pairs: dict[tuple[int, int, int], int] = {}

    def leaf(self, duration: float, angle: float, phase: float) -> Token:
        own_phase = 0.0 if self._axial or angle == 0 else phase
        symbol = self._leaves.setdefault((duration, angle, own_phase), len(self.rules))
        if symbol == len(self.rules):
            half = self._leaves.get((duration / 2, angle / 2, own_phase), symbol)
            is_new = half == symbol
            self.rules.append(Leaf(duration, angle, own_phase) if is_new else Pair(half, half, 0))
        if angle == 0 or not self._axial:
            return symbol, None
        return symbol, round(phase / math.tau % 1 * FULL_TURN) % FULL_TURN

    def join(self, first: Token, second: Token) -> Token:
        key = _key(first, second)
        symbol = self._pairs.setdefault(key, len(self.rules))
        if symbol == len(self.rules):
            self.rules.append(Pair(*key))
        return symbol, second[1] if first[1] is None else first[1]

    def product(self, tokens: list[Token]) -> Token:
        """One token for a whole string. Long ones are halved, so that rules nest shallowly."""
        if len(tokens) <= 8:
            return reduce(self.join, tokens)
        middle = len(tokens) // 2
        return self.join(self.product(tokens[:middle]), self.product(tokens[middle:]))

    def compress(self, strings: list[list[Token]], weights: list[float]) -> list[list[Token]]:
        """Join neighbours wherever that saves work.

        A join costs one matrix product, and saves its string's weight each time it is used.
        """
        while joins := _best_joins(strings, weights):
            strings = [
                self._joined(string, joins[row]) if row in joins else string
                for row, string in enumerate(strings)
            ]
        return strings

    def _joined(self, string: list[Token], places: set[int]) -> list[Token]:
        return [
            self.join(token, string[at + 1]) if at in places else token
            for at, token in enumerate(string)
            if at - 1 not in places
        ]


def _key(first: Token, second: Token) -> tuple[int, int, int]:
    if first[1] is None or second[1] is None:
        return first[0], second[0], 0
    return first[0], second[0], (second[1] - first[1]) % FULL_TURN


def _best_joins(strings: list[list[Token]], weights: list[float]) -> dict[int, set[int]]:
    """Where to join in each string: the commonest pairs first, down to half of the best saving."""
    places = defaultdict(list)
    savings: dict[tuple[int, int, int], float] = defaultdict(float)
    for row, (string, weight) in enumerate(zip(strings, weights, strict=True)):
        for at, (first, second) in enumerate(pairwise(string)):
            key = _key(first, second)
            places[key].append((row, at))
            savings[key] += weight
    joins: dict[int, set[int]] = {}
    least = 1.0
    for key in sorted(savings, key=savings.__getitem__, reverse=True):
        if savings[key] <= least:
            break
        free: list[tuple[int, int]] = []
        for row, at in places[key]:
            if joins.get(row, set()).isdisjoint((at - 1, at + 1)) and free[-1:] != [(row, at - 1)]:
                free.append((row, at))
        saving = sum(weights[row] for row, _ in free)
        if saving > least:
            least = max(least, saving / 2)
            for row, at in free:
                joins.setdefault(row, set()).add(at)
    return joins
