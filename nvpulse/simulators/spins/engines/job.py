"""What every engine is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass

from nvpulse.simulators.spins.draws import Draws
from nvpulse.simulators.spins.sample import Sample
from nvpulse.types import Reals

Tick = Callable[[float], None]
"""Told of work done since the last call, in draws. It raises if the work is no longer wanted."""


@dataclass(frozen=True)
class Problem:
    """A checked request, with every default filled in."""

    sample: Sample
    engine: str
    seed: int
    spins: int
    draws: int
    correlation: str | None = None

    @property
    def takes_powers(self) -> bool:
        """Whether a loop costs the logarithm of its count."""
        return self.engine == "lindblad" or (self.engine == "exact" and not self.sample.is_noisy)

    def draw(self, indices: range) -> Draws:
        return self.sample.draw(indices, spins=self.spins, seed=self.seed)


@dataclass(frozen=True)
class Job:
    """`values(indices, tick)` is the array [draw, run], and can be sent to another machine.

    The rest are rough costs, which size the tasks and refuse hopeless requests. `alone` says
    that one draw can use all the cores.
    """

    values: Callable[[range, Tick], Reals]
    seconds_per_draw: float
    bytes_per_draw: float
    seconds_per_task: float = 0.0
    bytes_per_task: float = 0.0
    error_bound: float | None = None
    alone: bool = False
