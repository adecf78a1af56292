import numpy as np
import pytest

from nvpulse.design.kernels.frame_codes import MIDDLE_COUNTS, MIDDLES, SKIP, code_of


@pytest.fixture(scope="session")
def random_walk():
    def draw(rng, gaps):
        frames = rng.integers(6, size=gaps)
        ends = frames, np.roll(frames, -1)
        middles = MIDDLES[(*ends, rng.integers(MIDDLE_COUNTS[ends]))]
        return np.column_stack([frames, middles]).ravel().astype(np.int8)

    return draw


@pytest.fixture(scope="session")
def walk_of():
    """The frames of a sequence with equal gaps, as a walk."""

    def convert(sequence):
        codes = []
        for frame in sequence.frames:
            codes += [SKIP] * bool(frame.length and len(codes) % 2) + [code_of(frame)]
        return np.array(codes + [SKIP] * (len(codes) % 2), dtype=np.int8)

    return convert
