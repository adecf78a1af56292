"""What a detector needs to know about a program: when each window opens, and on which line."""

from dataclasses import dataclass

import numpy as np

from nvpulse.types import Reals


@dataclass(frozen=True, eq=False)
class Windows:
    """The detector's windows in one pass over the shots, which lasts `duration` seconds.

    `times[shot, window]` is (open, close), in seconds from the start of the pass as they arrive at
    the detector. Window 0 is the signal, and window 1, if there is one, the reference. `lines`
    names the role that carries each, like ("gate", "gate") or ("signal",). `light[shot]` is when
    the readout's light is believed to be on, and `sync` when the sync line is active, if one is
    wired. The roles in `active_low` fall to open a window.
    """

    duration: float
    times: Reals
    lines: tuple[str, ...]
    light: Reals
    sync: tuple[float, float] | None = None
    active_low: frozenset[str] = frozenset()

    @property
    def shots(self) -> int:
        return len(self.times)

    @property
    def has_reference(self) -> bool:
        return len(self.lines) > 1

    @property
    def shares_line(self) -> bool:
        """Whether signal and reference alternate on one line, where a lost edge swaps them."""
        return len(set(self.lines)) < len(self.lines)

    def on(self, line: str) -> Reals:
        """The (open, close) of every window that `line` carries in a pass, in order."""
        return self.times[:, [role == line for role in self.lines]].reshape(-1, 2)

    def spacings(self, line: str) -> Reals:
        """From each opening on `line` to the next. The last leads into the next pass."""
        openings = self.on(line)[:, 0]
        return np.diff(openings, append=openings[0] + self.duration)
