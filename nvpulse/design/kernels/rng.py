"""Random numbers inside kernels: SplitMix64 (Steele, Lea and Flood), with its state in an array.

numba's own generator costs more than the moves it would draw, and its state belongs to a thread.
"""

import numpy as np
from numpy.typing import NDArray

from nvpulse.jit import inner

Stream = NDArray[np.uint64]


def stream(*seeds: int) -> Stream:
    return np.random.SeedSequence(seeds).generate_state(1, np.uint64).astype(np.uint64)


@inner
def uniform(state: Stream) -> float:
    """A number from 0 up to, but not including, 1."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@inner
def below(state: Stream, count: int) -> int:
    return int(uniform(state) * count)
