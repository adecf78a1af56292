"""Spin dynamics under a drive. Importing this loads neither numba nor QuTiP; engines do."""

from nvpulse.simulators.spins.coherence import Coherence, t80
from nvpulse.simulators.spins.cycle import cycle_drive
from nvpulse.simulators.spins.drive import Drive, Loop, Run, Segment
from nvpulse.simulators.spins.dynamics import Dynamics
from nvpulse.simulators.spins.evolution import Evolution, evolve
from nvpulse.simulators.spins.sample import GYROMAGNETIC_RATIO, Sample, SampleLike, load_sample
from nvpulse.simulators.spins.simulation import default_cycles, simulate

__all__ = [
    "GYROMAGNETIC_RATIO",
    "Coherence",
    "Drive",
    "Dynamics",
    "Evolution",
    "Loop",
    "Run",
    "Sample",
    "SampleLike",
    "Segment",
    "cycle_drive",
    "default_cycles",
    "evolve",
    "load_sample",
    "simulate",
    "t80",
]
