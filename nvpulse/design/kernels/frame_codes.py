"""Sequences as arrays of frame codes, which is what the compiled kernels work on.

Codes 0 to 5 stand for +x, +y, +z, −x, −y, −z. A *walk* alternates the frame of a gap τ with the
intermediate frame that follows it, which is `SKIP` where one π/2 pulse leads to the next gap.
"""

from collections.abc import Iterable
from fractions import Fraction
from functools import cache
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from nvpulse.sequences import Frame, Sequence
from nvpulse.sequences.rotations import UPRIGHT, quarter_turn

Codes = NDArray[np.int8]

UP = 2
SKIP = 6
VECTORS = np.vstack([np.eye(3), -np.eye(3), np.zeros(3)]).astype(np.int64)

RELABELLINGS: Codes = np.array(
    [
        [(axes[code % 3] + 3 * (flips[code % 3] + code // 3)) % 6 for code in range(6)] + [SKIP]
        for axes in permutations(range(3))
        for flips in product((0, 1), repeat=3)
    ],
    dtype=np.int8,
)
"""The 48 signed permutations of the axes, as maps of codes. Rows 0 to 7 only change signs."""
NEGATION = 7


@cache
def compose(outer: int, inner: int) -> int:
    """The row of `RELABELLINGS` that does `inner` and then `outer`."""
    return int(np.argmax((RELABELLINGS[outer][RELABELLINGS[inner]] == RELABELLINGS).all(axis=1)))


THREEFOLD = tuple(row for row in range(1, 48) if compose(row, compose(row, row)) == 0)
"""The rows that turn by 120° about a diagonal of the cube."""


def code_of(frame: Frame) -> int:
    return frame.axis + 3 * (frame.sign < 0)


def _turn_tables() -> tuple[Codes, Codes, Codes, Codes]:
    orientations = [UPRIGHT]
    phases = np.zeros((24, 7), dtype=np.int8)
    results = np.repeat(np.arange(24, dtype=np.int8)[:, None], 7, axis=1)
    for index, orientation in enumerate(orientations):
        for quarter in range(4):
            turned = quarter_turn(orientation, 90 * quarter)
            if turned not in orientations:
                orientations.append(turned)
            frame = code_of(Frame.along(turned[2]))
            phases[index, frame], results[index, frame] = quarter, orientations.index(turned)
    frames = [code_of(Frame.along(orientation[2])) for orientation in orientations]
    upright = np.array([frames.index(code) for code in range(6)], dtype=np.int8)
    matrices = np.array(orientations)
    turns = np.einsum("fji,ojk->foik", matrices[upright], matrices)
    labels = (turns[:, :, None] == VECTORS[RELABELLINGS[:, :3]]).all(axis=(3, 4)).argmax(axis=2)
    return phases, results, upright, labels.astype(np.int8)


# By orientation and next frame: the pulse's phase in quarter turns, and the new orientation.
# By frame: one orientation that has it. By first frame and last orientation: the twist.
PULSE_PHASE, NEXT_ORIENTATION, ORIENTATION_OF, _TWISTS = _turn_tables()


def twists(cycles: Codes) -> Codes:
    """For each row, the relabelling that gives the frames of the next cycle of the same pulses."""
    orientations = ORIENTATION_OF[cycles[:, 0]]
    for column in np.roll(cycles, -1, axis=1).T:
        orientations = NEXT_ORIENTATION[orientations, column]
    return _TWISTS[cycles[:, 0], orientations]


def whole_period(cycles: Codes, twist: int) -> Codes:
    """The frames of all the cycles in a period, along the last axis."""
    images = [RELABELLINGS[0]]
    while (following := RELABELLINGS[twist][images[-1]]).tolist() != images[0].tolist():
        images.append(following)
    return np.concatenate([image[cycles] for image in images], axis=-1)


def _middle_tables() -> tuple[Codes, Codes]:
    middles, counts = np.full((6, 6, 4), -1, dtype=np.int8), np.zeros((6, 6), dtype=np.int8)
    for before, after in product(range(6), repeat=2):
        options = [code for code in range(6) if code % 3 not in (before % 3, after % 3)]
        options += [SKIP] * (before % 3 != after % 3)
        middles[before, after, : len(options)], counts[before, after] = options, len(options)
    return middles, counts


# By the frames of two neighbouring gaps: what can stand between them, and how many ways there are.
MIDDLES, MIDDLE_COUNTS = _middle_tables()


def gap_lengths(size: int) -> NDArray[np.int64]:
    """The length in τ of each of a walk's `size` entries."""
    return 1 - np.arange(size, dtype=np.int64) % 2


def to_frames(codes: Iterable[int], lengths: Iterable[int | Fraction]) -> tuple[Frame, ...]:
    return tuple(
        Frame(int(code) % 3, 1 if code < 3 else -1, Fraction(length))
        for code, length in zip(codes, lengths, strict=True)
        if code != SKIP
    )


def to_sequence(walk: Codes) -> Sequence:
    """The pulses that the kernels take the walk for, as a sequence that starts in +z."""
    upright = RELABELLINGS[_TWISTS[walk[0], 0]]
    return Sequence.from_frames(to_frames(upright[walk], gap_lengths(len(walk)).tolist()))


def is_joined(walk: Codes) -> bool:
    """Whether one π/2 pulse leads from each frame to the next."""
    gaps = walk[::2]
    return bool((MIDDLES[gaps, np.roll(gaps, -1)] == walk[1::2, None]).any(axis=1).all())


def to_text(walk: Codes) -> str:
    return "".join(map(str, walk))


def from_text(text: str) -> Codes:
    return np.array([int(digit) for digit in text], dtype=np.int8)


def canonical(walk: Codes) -> bytes:
    """A key that is equal for walks that differ only in axis labels, start or direction."""
    size = len(walk)
    starts = np.arange(0, size, 2)[:, None]
    orders = np.vstack([starts + np.arange(size), starts - np.arange(size)]) % size
    images = np.ascontiguousarray(RELABELLINGS[:, walk[orders]].reshape(-1, size) + 1)
    rows = images.view(f"S{size}").ravel()
    return bytes(rows[rows.argmin()])
