import numpy as np
import pytest

from nvpulse.design.kernels.frame_codes import MIDDLE_COUNTS, MIDDLES


@pytest.fixture(scope="session")
def random_walk():
    def draw(rng, gaps):
        frames = rng.integers(6, size=gaps)
        ends = frames, np.roll(frames, -1)
        middles = MIDDLES[(*ends, rng.integers(MIDDLE_COUNTS[ends]))]
        return np.column_stack([frames, middles]).ravel().astype(np.int8)

    return draw
