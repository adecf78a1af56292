"""The few different values in a long list, so that exact arithmetic is done once for each."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item", bound=Hashable)


def distinct(
    items: Iterable[Item], keys: Iterable[Hashable]
) -> tuple[tuple[Item, ...], NDArray[np.intp]]:
    """The different items, and each item's index among them. Equal `keys` mean equal items."""
    listed = list(keys)
    numbers: dict[Item, int] = {}
    index = {
        key: numbers.setdefault(item, len(numbers))
        for key, item in dict(zip(listed, items, strict=True)).items()
    }
    return tuple(numbers), np.array([index[key] for key in listed], dtype=np.intp)
