"""Random changes to a walk that keep its symmetry.

A *layout* has one row for each copy of the walk's first block. It holds the relabelling and the way
that make the copy (see `symmetries`). Then come the copy whose closing intermediate frame this
one's is an image of, and by which relabelling. A copy that names itself there has a free join.
"""

from nvpulse.design.kernels.frame_codes import (
    MIDDLE_COUNTS,
    MIDDLES,
    NEGATION,
    RELABELLINGS,
    SKIP,
    Codes,
)
from nvpulse.design.kernels.rng import Stream, below, uniform
from nvpulse.design.symmetries import BACKWARDS, FLIPPED
from nvpulse.jit import inner, kernel


@inner
def _next_gap(walk: Codes, middle: int) -> int:
    return walk[middle + 1] if middle + 1 < len(walk) else walk[0]


@inner
def _redraw_middle(walk: Codes, at: int, state: Stream) -> None:
    before, after = walk[at - 1], _next_gap(walk, at)
    walk[at] = MIDDLES[before, after, below(state, MIDDLE_COUNTS[before, after])]


@inner
def _mend(walk: Codes, at: int, state: Stream) -> None:
    before, after = walk[at - 1] % 3, _next_gap(walk, at) % 3
    middle = walk[at]
    if before == after if middle == SKIP else (middle % 3 == before or middle % 3 == after):
        _redraw_middle(walk, at, state)


@kernel
def unfold(walk: Codes, layout: Codes, state: Stream) -> None:
    """Rewrite the copies from the first block, and redraw intermediate frames that do not fit."""
    size = len(walk) // len(layout)
    for at in range(1, size - 1, 2):
        _mend(walk, at, state)
    for copy in range(1, len(layout)):
        label, way = layout[copy, 0], layout[copy, 1]
        for at in range(size - 1):
            walk[copy * size + at] = RELABELLINGS[
                label, walk[size - 2 - at if way & BACKWARDS else at]
            ]
        if way & FLIPPED:
            for at in range(copy * size + 1, (copy + 1) * size - 1, 2):
                walk[at] = RELABELLINGS[NEGATION, walk[at]]
    _tie_joins(walk, layout, state)


@inner
def _tie_joins(walk: Codes, layout: Codes, state: Stream) -> None:
    size = len(walk) // len(layout)
    for copy in range(len(layout)):
        source, label, at = layout[copy, 2], layout[copy, 3], (copy + 1) * size - 1
        walk[at] = RELABELLINGS[label, walk[(source + 1) * size - 1]]
        _mend(walk, at, state)


@inner
def _reverse(walk: Codes, first: int, last: int) -> None:
    for step in range((last - first + 1) // 2):
        walk[first + step], walk[last - step] = walk[last - step], walk[first + step]


@inner
def _change_block(walk: Codes, size: int, centre: int, state: Stream) -> None:
    """One change near `centre`, within the first `size` entries."""
    length = min(int(2 * size ** uniform(state)) - 1, size)
    first = min(max(centre - below(state, length + 1), 0), size - length)
    last = first + length - 1
    kind = below(state, 8)
    if kind == 0:
        _redraw_middle(walk, min(centre | 1, len(walk) - 1), state)
    elif kind == 1:
        walk[centre - centre % 2] = below(state, 6)
    elif kind == 2:
        # Three reversals exchange two neighbouring stretches.
        last -= length % 2
        cut = first + 2 * below(state, length // 2)
        if cut > first:
            _reverse(walk, first, last)
            _reverse(walk, first, first + last - cut)
            _reverse(walk, first + last - cut + 1, last)
    else:
        backwards = kind >= 6
        if backwards:
            last -= 1 - length % 2
            _reverse(walk, first, last)
        label = below(state, 8 if below(state, 2) else 48)
        if below(state, 4) == 0:
            label = NEGATION
        # Some changes touch only the gaps, or only the intermediate frames.
        for at in range(first, last + 1, 2 if kind == 3 and label < 8 else 1):
            walk[at] = RELABELLINGS[label, walk[at]]


@kernel
def mutate(walk: Codes, layout: Codes, state: Stream) -> None:
    """Make one to three changes, since one alone seldom leaves the rules of order 0 intact."""
    size = len(walk) // len(layout)
    changes = 1 + below(state, 3)
    if len(layout) > 1 and below(state, 10) == 0:
        for _ in range(changes + below(state, 2)):
            _redraw_middle(walk, size * (1 + layout[below(state, len(layout)), 2]) - 1, state)
        _tie_joins(walk, layout, state)
        return
    centre = below(state, size - 1)
    for _ in range(changes):
        _change_block(walk, size - 1, centre, state)
        reach = 6 if below(state, 2) else size
        centre = (centre + below(state, 2 * reach + 1) - reach) % (size - 1)
    if len(layout) == 1:
        # The seam of a walk without copies must not stay in one place.
        cut = 2 * below(state, size // 2)
        _reverse(walk, 0, size - 1)
        _reverse(walk, 0, cut - 1)
        _reverse(walk, cut, size - 1)
    unfold(walk, layout, state)


@inner
def copy_into(source: Codes, target: Codes) -> None:
    # Slice assignment would take numba seconds to compile.
    for at in range(len(source)):
        target[at] = source[at]
