"""Levels on a tick grid, with loops kept symbolic.

Programs and emulators' traces are both timelines. This package holds no instrument's encoding.
"""

from nvpulse.timeline.compare import first_difference
from nvpulse.timeline.structure import Block, Item, Repeat, Timeline, repeated, tidy
from nvpulse.timeline.transform import delayed, map_local, map_periodic

__all__ = [
    "Block",
    "Item",
    "Repeat",
    "Timeline",
    "delayed",
    "first_difference",
    "map_local",
    "map_periodic",
    "repeated",
    "tidy",
]
