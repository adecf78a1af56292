"""Type aliases that every layer shares."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]

Progress = Callable[[float, float], None]
"""Called with the work done and the whole work."""
