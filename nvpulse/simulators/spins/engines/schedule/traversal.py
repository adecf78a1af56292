"""A tree of runs as a walk, for the engines that move a state through time step by step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from nvpulse.simulators.spins.drive import Segment, Vector
from nvpulse.simulators.spins.engines.job import Problem, Tick
from nvpulse.simulators.spins.engines.schedule.slicing import Piece, Slices, uncut
from nvpulse.simulators.spins.engines.schedule.tree import Node, Repeat, Stretch, Tree
from nvpulse.types import Reals

CACHED_BLOCKS = 24
"""How many blocks an engine keeps the propagators of."""
_UNROLLED = 64
_SECONDS_PER_CALL = 0.2

Turn = tuple[float, float, float]
"""A constant drive's duration, angle and phase."""


class Merged(NamedTuple):
    """Each of `pieces` is a chain of drives and then a kick. They are played in `order`."""

    chains: tuple[tuple[Turn, ...], ...]
    chain_of_piece: NDArray[np.int64]
    pieces: tuple[Piece, ...]
    order: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Passage:
    """The distinct `pieces` of a stretch, played in `order` or else averaged."""

    pieces: tuple[Piece, ...]
    order: NDArray[np.int64]
    detuning: float
    is_averaged: bool

    @cached_property
    def drives(self) -> dict[Turn, int]:
        """The distinct durations, angles and phases, numbered."""
        return {key: k for k, key in enumerate(dict.fromkeys(p[:3] for p in self.pieces))}

    @cached_property
    def merged(self) -> Merged:
        """The same, with each piece that ends in no kick joined to the next."""
        ends = np.flatnonzero([self.pieces[row].width for row in self.order[:-1].tolist()]) + 1
        steps = [tuple(rows.tolist()) for rows in np.split(self.order, ends)]
        numbers = {rows: k for k, rows in enumerate(dict.fromkeys(steps))}
        chains: dict[tuple[Turn, ...], int] = {}
        pieces, chain_of_piece = [], []
        for rows in numbers:
            chain = tuple(self.pieces[row][:3] for row in rows)
            chain_of_piece.append(chains.setdefault(chain, len(chains)))
            pieces.append(self.pieces[rows[-1]]._replace(duration=sum(turn[0] for turn in chain)))
        order = np.array([numbers[rows] for rows in steps], dtype=np.int64)
        return Merged(tuple(chains), np.array(chain_of_piece, np.int64), tuple(pieces), order)


class Route(NamedTuple):
    """A block or some routes, `repeats` times over. `seconds` and `pieces` are for one time."""

    body: "Passage | tuple[Route, ...]"
    repeats: int
    seconds: float
    pieces: int


class Method(NamedTuple):
    """How an engine cuts a segment at a detuning, and how long it takes over a block."""

    cut: Callable[[Segment, float], Slices]
    seconds: Callable[[Passage], float]
    averages_loops: bool = False


class Stepper(Protocol):
    """Moves the states of one draw or a batch. `advance` leaves the given state as it was."""

    def start(self, direction: Vector) -> Any: ...
    def advance(self, state: Any, block: Passage, repeats: int) -> Any: ...
    def read(self, state: Any, direction: Vector) -> Reals | float: ...


class Leg(NamedTuple):
    """From the `depth`-th state held, or from a `start`, along `route` to some `reads`.

    The state that it reaches replaces those held from `keep` on.
    """

    start: Vector | None
    depth: int
    keep: int
    route: Route | None
    reads: list[tuple[int, Vector]]


class Walk:
    """Depth first, so that few states are held at once."""

    def __init__(self, tree: Tree, method: Method) -> None:
        router = _Router(tree, method)
        self.runs = tree.runs
        self.legs: list[Leg] = []
        self.longest = 0
        """The most pieces in one run."""
        for (start, detuning), root in tree.roots.items():
            self.legs.append(Leg(start, 0, 0, None, root.reads))
            self._descend(router, root, detuning)
        self.blocks = router.blocks
        self.seconds = sum(leg.route.seconds * leg.route.repeats for leg in self.legs if leg.route)
        self.states = max(leg.keep for leg in self.legs) + 1

    def _descend(self, router: "_Router", root: Node, detuning: float) -> None:
        stack: list[tuple[list[_Branch], int]] = [(router.branches(root, detuning), 0)]
        while stack:
            branches, pieces = stack[-1]
            depth = len(stack) - 1
            if len(branches) <= 1:
                stack.pop()
            if branches:
                route, node, onward = branches.pop()
                self.legs.append(Leg(None, depth, len(stack), route, node.reads))
                pieces += route.pieces * route.repeats
                self.longest = max(self.longest, pieces)
                stack.append((onward + router.branches(node, detuning), pieces))

    def cached_drives(self) -> int:
        """The most propagators that an engine's cache of blocks can hold."""
        return sum(sorted(len(block.merged.chains) for block in self.blocks)[-CACHED_BLOCKS:])

    def values(self, stepper: Stepper, draws: int, tick: Tick) -> Reals:
        """The readings [draw, run] of the `draws` that `stepper` holds."""
        values = np.empty((draws, self.runs))
        held: list[Any] = []
        for leg in self.legs:
            if leg.start is not None:
                held = [stepper.start(leg.start)]
            if leg.route is not None:
                held[leg.keep :] = [held[leg.depth]]
                for block, repeats, seconds in _calls(leg.route):
                    held[-1] = stepper.advance(held[-1], block, repeats)
                    tick(draws * seconds / self.seconds)
            for run, direction in leg.reads:
                values[:, run] = stepper.read(held[-1], direction)
        return values


def draw_by_draw(
    make_stepper: Callable[[Problem, int], Stepper],
    setup: Problem,
    walk: Walk,
    indices: range,
    tick: Tick,
) -> Reals:
    return np.vstack([walk.values(make_stepper(setup, index), 1, tick) for index in indices])


def _calls(route: Route) -> Iterator[tuple[Passage, int, float]]:
    """Portions short enough for progress to show and for an interrupt to be noticed."""
    if isinstance(route.body, Passage):
        portion = max(int(_SECONDS_PER_CALL / route.seconds), 1)
        for done in range(0, route.repeats, portion):
            repeats = min(portion, route.repeats - done)
            yield route.body, repeats, repeats * route.seconds
    else:
        for _ in range(route.repeats):
            for part in route.body:
                yield from _calls(part)


class _Branch(NamedTuple):
    """`onward` holds the next higher count of the same loop, which goes on from `node`."""

    route: Route
    node: Node
    onward: list["_Branch"]


class _Router:
    def __init__(self, tree: Tree, method: Method) -> None:
        self.blocks: list[Passage] = []
        self._tree, self._method = tree, method
        self._routes: dict[tuple[Any, ...], Route] = {}

    def branches(self, node: Node, detuning: float) -> list[_Branch]:
        found = [_Branch(self._stretch(s, detuning), to, []) for s, to in node.stretches.values()]
        for body in node.loops:
            chain: list[_Branch] = []
            for count, child in reversed(list(node.increments(body))):
                chain = [_Branch(self._loop(Repeat(body, count), detuning), child, chain)]
            found += chain
        return found

    def _loop(self, loop: Repeat, detuning: float) -> Route:
        if (loop.body, detuning) not in self._routes:
            self._routes[loop.body, detuning] = _joined(
                [
                    self._loop(part, detuning)
                    if isinstance(part, Repeat)
                    else self._stretch(part, detuning, self._method.averages_loops)
                    for part in self._tree.bodies[loop.body]
                ]
            )
        once = self._routes[loop.body, detuning]
        return once._replace(repeats=once.repeats * loop.count)

    def _stretch(self, stretch: Stretch, detuning: float, is_averaged: bool = False) -> Route:
        key = (stretch, detuning, is_averaged)
        if key not in self._routes:
            routes = []
            for pieces, repeats in self._slices(stretch, detuning, is_averaged):
                numbers = {piece: k for k, piece in enumerate(dict.fromkeys(pieces))}
                order = np.array([numbers[piece] for piece in pieces], dtype=np.int64)
                block = Passage(tuple(numbers), order, detuning, is_averaged)
                self.blocks.append(block)
                routes.append(Route(block, repeats, self._method.seconds(block), len(pieces)))
            self._routes[key] = _joined(routes)
        return self._routes[key]

    def _slices(self, stretch: Stretch, detuning: float, is_averaged: bool) -> Iterator[Slices]:
        """Short segments unrolled together, and each long one as a loop of its own."""
        segments, cut = self._tree.segments, self._method.cut
        cuts = {
            k: uncut(segments[k]) if is_averaged else cut(segments[k], detuning)
            for k in set(stretch)
        }
        for is_long, group in groupby(map(cuts.__getitem__, stretch), lambda c: c[1] > _UNROLLED):
            if is_long:
                yield from group
            else:
                yield tuple(piece for pieces, count in group for piece in pieces * count), 1


def _joined(routes: list[Route]) -> Route:
    if len(routes) == 1:
        return routes[0]
    seconds = sum(route.seconds * route.repeats for route in routes)
    return Route(tuple(routes), 1, seconds, sum(route.pieces * route.repeats for route in routes))
