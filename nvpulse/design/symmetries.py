"""How a period is built from copies of one block, and random choices of that.

A *level* copies everything before it, with the axes relabelled and perhaps in reverse. If the
joins between the copies are *tied*, they are relabelled along with the blocks. A copy then has
the very same pulses as the one before, with all phases advanced by a multiple of 90° (and
mirrored, if the relabelling is a reflection): it is a step of a phase cycle.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from nvpulse.design.kernels.frame_codes import NEGATION, RELABELLINGS, VECTORS, Codes, compose

Level = tuple[int, int, int]
"""A relabelling, the way that it copies, and how many copies in a row it makes."""
BACKWARDS, FLIPPED = 1, 2
"""The bits of a way: in reverse, and with the intermediate frames negated."""
Labels = tuple[int, ...]
"""Rows of `RELABELLINGS`."""
_FLIPS = (0, 0, FLIPPED)
ALL_LABELS = tuple(range(len(RELABELLINGS)))


def layout_of(levels: tuple[Level, ...], *, tied: bool = False) -> Codes:
    """The layout, as `moves` reads it: each copy of the first block, and the join after it."""
    blocks = [(0, 0)]
    joins: list[tuple[int, int]] = []
    closing, continued_by = (0, 0), None
    for label, way, count in levels:
        middle_label = compose(NEGATION, label) if way & FLIPPED else label
        # The joins between a level's copies continue those within them, if it goes on the same way.
        seam = closing if (label, way) == continued_by else (len(blocks) - 1, 0)
        block_images, join_images, step = blocks, joins, -1 if way & BACKWARDS else 1
        for _ in range(count - 1):
            block_images = [(compose(label, old), was ^ way) for old, was in block_images[::step]]
            join_images = [(of, compose(middle_label, old)) for of, old in join_images[::step]]
            blocks, joins = blocks + block_images, [*joins, seam, *join_images]
            seam = seam[0], compose(middle_label, seam[1])
        closing = seam
        continued_by = None if way & BACKWARDS else (_power(label, count), way * (count % 2))
    joins.append(closing if continued_by == (0, 0) else (len(blocks) - 1, 0))
    if not tied:
        joins = [(copy, 0) for copy in range(len(blocks))]
    return np.column_stack([blocks, joins]).astype(np.int8)


def random_levels(
    copies: int, rng: np.random.Generator, labels: Labels = ALL_LABELS
) -> tuple[Level, ...]:
    """Levels that make `copies` copies, a power of two or three times one."""
    counts = rng.permutation(_factors(copies)).tolist()
    return tuple(_random_level(count, rng, labels) for count in counts)


def phase_cycled_levels(
    copies: int, rng: np.random.Generator, labels: Labels = ALL_LABELS
) -> tuple[Level, ...]:
    """As `random_levels`, but with a run of 2, 4, 6 or 12 copies by one and the same relabelling.

    Twelve copies that each turn the frames by 120° and advance the phases by 90° meet each phase's
    errors on each axis alike, so those cancel whatever the block is.
    """
    runs = [run for run in (2, 4, 4, 6, 12, 12) if copies % run == 0]
    if not runs:
        return random_levels(copies, rng, labels)
    run = _one_of(runs, rng)
    label, way, cycle = _one_of(_closing_after(run, labels), rng), _one_of(_FLIPS, rng), []
    for count in _factors(run):
        cycle.append((label, way, count))
        label, way = _power(label, count), way * (count % 2)
    rest = random_levels(copies // run, rng, labels)
    inner = int(rng.integers(len(rest) + 1))
    return (*rest[:inner], *cycle, *rest[inner:])


def labels_keeping(direction: ArrayLike) -> Labels:
    """The relabellings that leave an AC field along `direction`, or nearly so."""
    unit = np.divide(direction, np.linalg.norm(direction))
    overlaps = unit @ VECTORS[RELABELLINGS[:, :3]] @ unit
    return tuple(np.flatnonzero(abs(overlaps) > 0.8).tolist())


def num_copies(levels: tuple[Level, ...]) -> int:
    return math.prod(count for _, _, count in levels)


def _factors(copies: int) -> list[int]:
    threes = [3] * (copies % 3 == 0)
    return threes + [2] * ((copies // 3 if threes else copies).bit_length() - 1)


@cache
def _power(label: int, count: int) -> int:
    return compose(label, _power(label, count - 1)) if count else 0


@cache
def _closing_after(run: int, labels: Labels) -> Labels:
    """Those that come round after `run` copies, and that use its factor of three if they can."""
    closing = tuple(label for label in labels if _power(label, run) == 0)
    return tuple(label for label in closing if run % 3 or _power(label, 4)) or closing


def _random_level(count: int, rng: np.random.Generator, labels: Labels) -> Level:
    if count == 3:
        return _one_of(_closing_after(_one_of((3, 6), rng), labels), rng), 0, 3
    kind = rng.random()
    if kind < 0.2:
        return NEGATION, BACKWARDS, 2
    sign_changes = [label for label in labels if label <= NEGATION]
    way = _one_of((0, BACKWARDS), rng) | _one_of(_FLIPS, rng)
    return _one_of(sign_changes if kind < 0.6 else labels, rng), way, 2


def _one_of(options: Sequence[int], rng: np.random.Generator) -> int:
    return options[int(rng.integers(len(options)))]
