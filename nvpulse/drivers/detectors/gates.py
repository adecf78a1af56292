"""The timing of the gates that a detector is to expect, and the check that they came so."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nvpulse.compiler import Program
from nvpulse.errors import InstrumentError
from nvpulse.types import Reals
from nvpulse.units import format_time

WINDOWS = ("signal", "reference")

_CLOCK_MISMATCH = 3e-4
"""Detector and pulse generator each have their own crystal, good to about 100 ppm."""


@dataclass(frozen=True, eq=False)
class Gates:
    """One pass over the shots, as the detector meets it. Times are seconds into the pass.

    `times[shot, window]` is (opens, closes); window 0 is the signal, and 1 the reference if there
    is one. The pass lasts `duration`, and `sync` is when its sync pulse begins, if it has one.
    `lines` is the number of wires that carry the windows, and `active_low` holds "gate" and "sync"
    if those lines rest high.
    """

    times: Reals
    duration: float
    sync: float | None = None
    lines: int = 1
    active_low: frozenset[str] = frozenset()

    @classmethod
    def of(cls, program: Program) -> "Gates":
        """The gates of a compiled program."""
        intended, tick = program.intended, float(program.settings.tick)
        spans = [found for role in WINDOWS if (found := intended.high_spans(role))]
        return cls(np.stack(spans, axis=1) * tick, intended.length * tick, lines=len(spans))

    @property
    def shots(self) -> int:
        return self.times.shape[0]

    @property
    def windows(self) -> int:
        """In each shot: 2, or 1 without a reference."""
        return self.times.shape[1]

    @property
    def count(self) -> int:
        """Gates in one pass."""
        return self.shots * self.windows

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """For each gate in the order of time, its index among the flattened [shot, window]."""
        return np.argsort(self.times[..., 0], axis=None)

    @cached_property
    def edges(self) -> Reals:
        """[gate, (opens, closes)] in the order of time."""
        return self.times.reshape(-1, 2)[self.order]

    def spacings(self, *, closing: bool = False) -> Reals:
        """The time to each gate from the one before, between opening or between closing edges."""
        edges = self.edges[:, int(closing)]
        return np.diff(edges, prepend=edges[-1] - self.duration)

    def describe(self, number: int) -> str:
        """Which gate of a reading has this number, counted from 0."""
        repetition, gate = divmod(number, self.count)
        shot, window = divmod(int(self.order[gate]), self.windows)
        return f"the {WINDOWS[window]} gate of shot {shot + 1} in repetition {repetition + 1:,}"

    def require_spacing(
        self, first: int, seen: Reals, resolution: float, *, closing: bool = False
    ) -> None:
        """Raise unless the gates from number `first` on each came `seen` seconds after the last.

        Gate 0 counts from the sync pulse, and is NaN without one. The detector's clock ticks every
        `resolution` seconds.
        """
        expected = np.resize(np.roll(self.spacings(closing=closing), -first), len(seen))
        if first == 0 and self.sync is not None:
            expected[:1] = self.edges[0, int(closing)] - self.sync
        wrong = np.abs(seen - expected) > 2 * resolution + _CLOCK_MISMATCH * expected
        if not wrong.any():
            return
        at = int(wrong.argmax())
        number = first + at
        cause = "a gate was lost" if seen[at] > expected[at] else "there was an extra gate"
        if number <= 1:  # a shifted pattern begins with a gap that may be longer or shorter
            cause = "a gate was lost or an extra gate came at the start"
        raise InstrumentError(
            f"{cause}: {self.describe(number)} came {format_time(seen[at], 4)} after the "
            f"{'gate before' if number else 'sync pulse'}, not {format_time(expected[at], 4)}. "
            "Later values would go to the wrong windows, so the reading was discarded. Check the "
            "gate's cable, level and termination"
        )
