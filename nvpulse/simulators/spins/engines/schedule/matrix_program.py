"""A tree of runs as a straight list of matrix operations, the same for every draw."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nvpulse.simulators.spins.engines.schedule.compression import FULL_TURN, Grammar, Leaf, Token
from nvpulse.simulators.spins.engines.schedule.tree import Node, Repeat, Stretch, Tree
from nvpulse.types import Reals

LEAF, PRODUCT, START, APPLY, READ = range(5)

_State = tuple[int, int]
"""The row that makes a state, and the turn about z that it is still owed."""


@dataclass(frozen=True, eq=False)
class MatrixProgram:
    """Each row of `operations` is (kind, target, source, matrix, phase, entry).

    LEAF      matrix `target` is the propagator of `leaves[entry]`
    PRODUCT   matrix `target` is `matrix`, turned about z by `phases[phase]`, times matrix `source`
    START     state `target` points along `starts[entry]`
    APPLY     state `target` is `matrix` times state `source` turned by `phases[phase]`
    READ      the value of run `target` is state `source` along `reads[entry]`

    A state is not turned back after APPLY: the next turn, or the reading, makes up for that.
    A row of `leaves` is duration, angle, phase and detuning. Matrices and states are numbered by
    slot, and a slot is used again once its value is no longer needed.
    """

    operations: NDArray[np.int64]
    leaves: Reals
    phases: Reals
    starts: Reals
    reads: Reals
    matrix_slots: int
    state_slots: int

    def count(self, kind: int) -> int:
        return int(np.count_nonzero(self.operations[:, 0] == kind))


def make_plan(tree: Tree, dimension: int, *, axial: bool) -> MatrixProgram:
    """`dimension` sets how many matrix-vector products one matrix product is worth."""
    writer = _Writer(_Strings(tree, min(2 / dimension, 0.5), axial))
    for entry, ((_, detuning), root) in enumerate(tree.roots.items()):
        writer.visit(root, (writer.emit(START, entry=entry), 0), detuning)
    writer.finish_loops()
    operations, matrix_slots, state_slots = _assign_slots(writer.rows)
    return MatrixProgram(
        operations,
        np.array(writer.leaves, dtype=float).reshape(-1, 4),
        np.array(list(writer.phases)) * (math.tau / FULL_TURN),
        np.array([start for start, _ in tree.roots], dtype=float),
        _turned_back(np.array(writer.reads, dtype=float)),
        matrix_slots,
        state_slots,
    )


def _turned_back(reads: Reals) -> Reals:
    """Rows of x, y, z and a phase, as directions turned about z by minus that phase."""
    x, y, z, phase = reads.T
    across = (x + 1j * y) * np.exp(phase * (-1j * math.tau / FULL_TURN))
    return np.column_stack([across.real, across.imag, z])


class _Strings:
    """The cheapest string of tokens to apply to a state, for each stretch and each loop."""

    def __init__(self, tree: Tree, vector_cost: float, axial: bool) -> None:
        self.grammar = Grammar(axial=axial)
        self._vector_cost = vector_cost
        by_length = sorted(enumerate(tree.segments), key=lambda row: row[1].duration)
        self._leaves = {k: self.grammar.leaf(s.duration, s.angle, s.phase) for k, s in by_length}
        stretch_uses: Counter[tuple[Stretch, float]] = Counter()
        loop_uses: dict[tuple[int, float], Counter[int]] = defaultdict(Counter)
        for node, detuning in tree.nodes():
            for stretch, _ in node.stretches.values():
                stretch_uses[stretch, detuning] += 1
            for body in node.loops:
                loop_uses[body, detuning].update(count for count, _ in node.increments(body))
        self.stretches = self._compress(tree, stretch_uses)
        bodies = self._body_tokens(tree)
        self.loops = {key: self._loop(bodies[key[0]], uses) for key, uses in loop_uses.items()}

    def _compress(
        self, tree: Tree, uses: Counter[tuple[Stretch, float]]
    ) -> dict[Stretch, list[Token]]:
        weights: dict[Stretch, float] = defaultdict(float)
        for (stretch, _), count in uses.items():
            weights[stretch] = max(weights[stretch], count * self._vector_cost)
        for stretch in {p: 0 for body in tree.bodies for p in body if not isinstance(p, Repeat)}:
            weights[stretch] += 1
        strings = [[self._leaves[index] for index in stretch] for stretch in weights]
        compressed = self.grammar.compress(strings, list(weights.values()))
        return dict(zip(weights, compressed, strict=True))

    def _body_tokens(self, tree: Tree) -> dict[int, Token]:
        """A body is listed after those that it loops over."""
        tokens: dict[int, Token] = {}
        for index, body in enumerate(tree.bodies):
            string: list[Token] = []
            for part in body:
                if isinstance(part, Repeat):
                    string += self._power(tokens[part.body], part.count, part.count.bit_length())
                else:
                    string += self.stretches[part]
            if string:
                tokens[index] = self.grammar.product(string)
        return tokens

    def _loop(self, body: Token, uses: Counter[int]) -> dict[int, list[Token]]:
        squarings = 0
        while (
            sum(n * (count >> squarings + 1) for count, n in uses.items()) * self._vector_cost > 1
        ):
            squarings += 1
        strings = {count: self._power(body, count, squarings) for count in uses}
        return {
            count: [self.grammar.product(string)] if uses[count] * self._vector_cost > 1 else string
            for count, string in strings.items()
        }

    def _power(self, token: Token, count: int, squarings: int) -> list[Token]:
        """`token`, `count` times over, in powers of two up to 2^`squarings`."""
        string = []
        for _ in range(min(squarings, count.bit_length() - 1)):
            string += [token] * (count & 1)
            token, count = self.grammar.join(token, token), count >> 1
        return string + [token] * count


class _Writer:
    """Lists the operations. Until slots are assigned, a value is named by the row that makes it."""

    def __init__(self, strings: _Strings) -> None:
        self.rows: list[list[int]] = []
        self.leaves: list[tuple[float, ...]] = []
        self.reads: list[tuple[float, ...]] = []
        self.phases = {0: 0}
        self._strings = strings
        self._matrices: dict[tuple[int, float], int] = {}
        self._loops: dict[tuple[int, float], list[tuple[Node, _State]]] = defaultdict(list)

    def emit(
        self, kind: int, source: int = -1, matrix: int = -1, phase: int = 0, entry: int = 0
    ) -> int:
        turn = self.phases.setdefault(phase, len(self.phases)) if phase else 0
        self.rows.append([kind, len(self.rows), source, matrix, turn, entry])
        return len(self.rows) - 1

    def visit(self, top: Node, top_state: _State, detuning: float) -> None:
        """Everything below `top` but its loops, which wait to be done body by body."""
        waiting: list[tuple[Stretch, Node, _State]] = [((), top, top_state)]
        while waiting:
            stretch, node, state = waiting.pop()
            if stretch:
                state = self._apply(self._strings.stretches[stretch], state, detuning)
            for run, direction in node.reads:
                self.rows.append([READ, run, state[0], -1, 0, len(self.reads)])
                self.reads.append((*direction, state[1]))
            for body in node.loops:
                self._loops[body, detuning].append((node, state))
            waiting += [(*edge, state) for edge in node.stretches.values()]

    def finish_loops(self) -> None:
        """One body at a time, so that few of the large matrices are alive at once."""
        while self._loops:
            (body, detuning), origins = self._loops.popitem()
            strings = self._strings.loops[body, detuning]
            for node, state in origins:
                for count, child in node.increments(body):
                    state = self._apply(strings[count], state, detuning)
                    self.visit(child, state, detuning)

    def _apply(self, string: list[Token], state: _State, detuning: float) -> _State:
        for symbol, phase in string:
            row, owed = state
            turn = 0 if phase is None else (owed - phase) % FULL_TURN
            row = self.emit(APPLY, row, self._matrix(symbol, detuning), turn)
            state = (row, owed if phase is None else phase)
        return state

    def _matrix(self, symbol: int, detuning: float) -> int:
        if (symbol, detuning) not in self._matrices:
            rule = self._strings.grammar.rules[symbol]
            if isinstance(rule, Leaf):
                made = self.emit(LEAF, entry=len(self.leaves))
                self.leaves.append((*rule, detuning))
            else:
                first = self._matrix(rule.first, detuning)
                made = self.emit(PRODUCT, first, self._matrix(rule.second, detuning), rule.phase)
            self._matrices[symbol, detuning] = made
        return self._matrices[symbol, detuning]


def _assign_slots(rows: list[list[int]]) -> tuple[NDArray[np.int64], int, int]:
    """Going backwards, a value takes a slot at its last use and frees it where it is made."""
    slots: dict[int, int] = {}
    free: tuple[list[int], list[int]] = ([], [])
    counts = [0, 0]
    for row in reversed(rows):
        is_state = row[0] >= START
        for column, pool in ((2, is_state), (3, False)):
            value = row[column]
            if value >= 0:
                if value not in slots:
                    counts[pool] += not free[pool]
                    slots[value] = free[pool].pop() if free[pool] else counts[pool] - 1
                row[column] = slots[value]
        if row[0] != READ:
            row[1] = slots.pop(row[1])
            free[is_state].append(row[1])
    return np.array(rows, dtype=np.int64), counts[0], counts[1]
