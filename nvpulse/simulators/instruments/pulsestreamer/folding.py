"""Finding the loops in an unrolled list of steps, so that simulating it costs little."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]

_LONGEST_PERIOD = 20_000
_LEAST_SAVING = 64
_LONGEST_STRIDE = 4096


def find_loops(keys: Keys) -> Iterator[tuple[int, int, int]]:
    """(start, period, count) of stretches in which `keys` repeat, in order and without overlap."""
    text = keys.tobytes()
    done = position = 0
    stride = 4
    while position < len(keys):
        period, length = _longest_loop(keys, text, position)
        if not period:
            position += stride
            stride = min(stride + stride // 4, _LONGEST_STRIDE)
            continue
        start = position - _agreeing(keys[done:position][::-1], keys[: position + period][::-1])
        count = (position + length - start) // period
        yield start, period, count
        done = position = start + period * count
        stride = 4


def _longest_loop(keys: Keys, text: bytes, position: int) -> tuple[int, int]:
    """The period and length of the longest repetition from `position`, or zeros."""
    best = 0, 0
    begin, size = position * keys.itemsize, keys.itemsize
    wanted, searched = 2, begin + 1
    # Each round looks for the next place at which more steps recur than at the last.
    while wanted <= _LONGEST_PERIOD and position + wanted <= len(keys):
        end = begin + (_LONGEST_PERIOD + wanted) * size
        if (found := text.find(text[begin : begin + wanted * size], searched, end)) < 0:
            break
        searched = found + 1
        period, misaligned = divmod(found - begin, size)
        if not misaligned:
            agreeing = _agreeing(keys[position:], keys[position + period :])
            if agreeing >= max(period, _LEAST_SAVING):
                best = period, agreeing + period
            wanted = agreeing + 1
    return best


def _agreeing(first: Keys, second: Keys) -> int:
    """For how many leading entries the two are equal."""
    shared = min(len(first), len(second))
    done, batch = 0, 1024
    while done < shared:
        stop = min(done + batch, shared)
        if (differs := first[done:stop] != second[done:stop]).any():
            return done + int(differs.argmax())
        done, batch = stop, 4 * batch
    return shared
