"""From the 9-byte steps to what the ten outputs carry."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from nvpulse.simulators.instruments.pulsestreamer.folding import find_loops
from nvpulse.timeline import Block, Item, Timeline, repeated
from nvpulse.types import Integers

PORTS = (*(f"d{bit}" for bit in range(8)), "a0", "a1")
STEP_BYTES = 9
VOLTS_PER_CODE = 1 / 32767
_CLOCK = 8  # ns


def run_length(data: bytes) -> int:
    """In ns, after the device has padded it to whole clock periods."""
    return -(-int(_fields(data)[0].sum()) // _CLOCK) * _CLOCK


def one_run(data: bytes, min_pulse: int) -> Timeline:
    """The device has no loops of its own. Those in the result are found in the steps."""
    lengths, masks, codes = _fields(data)
    lengths[-1] += -lengths.sum() % _CLOCK
    lengths, masks, codes = _sampled(*(field[lengths > 0] for field in (lengths, masks, codes)))
    states = codes << 8 | _without_runts(lengths, masks, min_pulse)
    changes = np.flatnonzero(np.diff(states, prepend=-1))
    items = _folded(np.add.reduceat(lengths, changes), states[changes])
    return Timeline(Fraction(1, 10**9), PORTS, tuple(items))


def _fields(data: bytes) -> tuple[Integers, Integers, Integers]:
    """Each step's length, its digital mask, and its two analog codes as one number."""
    count = len(data) // STEP_BYTES
    lengths, masks, codes = (
        np.ndarray(count, kind, data, offset, (STEP_BYTES,)).astype(np.int64)
        for kind, offset in (("<u4", 0), ("u1", 4), ("<u4", 5))
    )
    return lengths, masks, codes


def _sampled(
    lengths: Integers, masks: Integers, codes: Integers
) -> tuple[Integers, Integers, Integers]:
    """The analog outputs take the level that each clock period begins with."""
    ends = np.cumsum(lengths)
    analog_edges = ends[:-1][codes[1:] != codes[:-1]]
    if not (analog_edges % _CLOCK).any():
        return lengths, masks, codes
    edges = np.unique(np.concatenate([[0], ends, analog_edges + -analog_edges % _CLOCK]))
    starts = edges[:-1]
    now, latched = (ends.searchsorted(at, "right") for at in (starts, starts - starts % _CLOCK))
    return np.diff(edges), masks[now], codes[latched]


def _without_runts(lengths: Integers, masks: Integers, min_pulse: int) -> Integers:
    """A digital output does not follow a pulse or gap that is too short for it."""
    if lengths.min() >= min_pulse:
        return masks
    result = np.zeros_like(masks)
    for bit in range(8):
        levels = masks >> bit & 1
        firsts = np.flatnonzero(np.diff(levels, prepend=-1))
        follows = np.add.reduceat(lengths, firsts) >= min_pulse
        follows[[0, -1]] = True  # these go on beyond the run
        held = np.maximum.accumulate(np.where(follows, firsts, 0))
        result |= np.repeat(levels[held], np.diff(firsts, append=len(masks))) << bit
    return result


def _folded(lengths: Integers, states: Integers) -> Iterator[Item]:
    # A state has 40 bits. A length that does not fit beside it gets a number in its place.
    long = lengths >= 2**23
    short = lengths.copy()
    short[long] = 2**23 + np.unique(lengths[long], return_inverse=True)[1]
    keys = short.astype(np.uint64) << np.uint64(40) | states.astype(np.uint64)
    done = 0
    for start, period, count in find_loops(keys):
        if start > done:
            yield _block(lengths[done:start], states[done:start])
        body = slice(start, start + period)
        yield from repeated(_folded(lengths[body], states[body]), count)
        done = start + period * count
    if done < len(lengths):
        yield _block(lengths[done:], states[done:])


def _block(lengths: Integers, states: Integers) -> Block:
    digital = [states >> bit & 1 for bit in range(8)]
    analog = [(states >> shift).astype(np.int16) * VOLTS_PER_CODE for shift in (8, 24)]
    return Block.of(lengths, digital + analog)
