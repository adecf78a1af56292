"""A cycle as gaps and the routes between them, and the supercycles that can be made of it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property

import numpy as np

from nvpulse.design.kernels.frame_codes import (
    MIDDLE_COUNTS,
    MIDDLES,
    RELABELLINGS,
    SKIP,
    THREEFOLD,
    Codes,
    code_of,
    to_frames,
)
from nvpulse.design.symmetries import Level
from nvpulse.errors import InputError
from nvpulse.sequences import Frame, Sequence

Route = tuple[int, ...]
"""The intermediate frames between two gaps."""

_MAPS = RELABELLINGS.tolist()
DOUBLINGS = tuple((label, backwards, 2) for label in range(48) for backwards in (0, 1))
TRIPLINGS = tuple((label, 0, 3) for label in (0, *THREEFOLD))


@cache
def routes_between(before: int, after: int) -> tuple[Route, ...]:
    """The routes of at most two π/2 pulses, shortest first. Equal frames need none."""
    if before == after:
        return ((),)
    middles = MIDDLES[before, after, : MIDDLE_COUNTS[before, after]].tolist()
    return tuple(sorted((() if middle == SKIP else (middle,) for middle in middles), key=len))


@dataclass(frozen=True)
class Routing:
    """`routes[k]` follows the gap in the frame `gaps[k]`, which lasts `lengths[k]` × `unit` × τ.

    It consists of `copies` images of an original cycle, made by `levels`.
    """

    gaps: tuple[int, ...]
    lengths: tuple[int, ...]
    routes: tuple[Route, ...]
    unit: Fraction
    levels: tuple[Level, ...] = ()
    copies: int = 1

    @classmethod
    def of(cls, sequence: Sequence) -> "Routing":
        frames = sequence.frames
        places = [place for place, frame in enumerate(frames) if frame.length]
        if not places:
            raise InputError(f"{sequence.name} has no gaps, so it has no frames to repair.")
        codes = [code_of(frame) for frame in frames] * 2
        unit = Fraction(1, math.lcm(*{frame.length.denominator for frame in frames}))
        ends = [*places[1:], places[0] + len(frames)]
        return cls(
            tuple(codes[place] for place in places),
            tuple(int(frames[place].length / unit) for place in places),
            tuple(tuple(codes[at + 1 : end]) for at, end in zip(places, ends, strict=True)),
            unit,
        )

    @cached_property
    def codes(self) -> Codes:
        """Every frame, with or without a gap."""
        pairs = zip(self.gaps, self.routes, strict=True)
        return np.array([code for gap, route in pairs for code in (gap, *route)], dtype=np.int8)

    @property
    def frames(self) -> tuple[Frame, ...]:
        lengths: list[Fraction] = []
        for length, route in zip(self.lengths, self.routes, strict=True):
            lengths += [length * self.unit, *[Fraction(0)] * len(route)]
        return to_frames(self.codes, lengths)

    def joints(self) -> Iterator[tuple[int, Route, int]]:
        return zip(self.gaps, self.routes, self.gaps[1:] + self.gaps[:1], strict=True)

    def is_join(self, place: int) -> bool:
        """Whether this route leads from one copy to the next, and so is new anyway."""
        return self.copies > 1 and (place + 1) % (len(self.gaps) // self.copies) == 0

    def rerouted(self, changes: Mapping[int, Route]) -> "Routing":
        routes = tuple(changes.get(place, route) for place, route in enumerate(self.routes))
        return replace(self, routes=routes)

    def grown(self, level: Level) -> "Routing":
        """This cycle followed by its images under `level`."""
        label, backwards, count = level
        images = [self]
        for _ in range(count - 1):
            images.append(images[-1]._image(_MAPS[label], bool(backwards)))
        gaps = tuple(gap for image in images for gap in image.gaps)
        routes: list[Route] = []
        for image, following in zip(images, images[1:] + images[:1], strict=True):
            options = routes_between(image.gaps[-1], following.gaps[0])
            fits = image.routes[-1] in options or following.gaps[0] == image.gaps[0]
            routes += [*image.routes[:-1], image.routes[-1] if fits else options[0]]
        lengths = tuple(length for image in images for length in image.lengths)
        levels = (*self.levels, level)
        return Routing(gaps, lengths, tuple(routes), self.unit, levels, self.copies * count)

    def _image(self, relabel: list[int], backwards: bool) -> "Routing":
        step = -1 if backwards else 1
        routes = self.routes[-2::-1] + self.routes[-1:] if backwards else self.routes
        return Routing(
            tuple(relabel[gap] for gap in self.gaps[::step]),
            self.lengths[::step],
            tuple(tuple(relabel[code] for code in route[::step]) for route in routes),
            self.unit,
        )
