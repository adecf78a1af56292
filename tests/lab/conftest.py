import shutil

import pytest

from nvpulse.experiments.emulated.serving import serve
from nvpulse.files import builtin_files
from nvpulse.simulators.spins import load_sample


@pytest.fixture
def own_bench(tmp_path):
    """A copy of a built-in bench, comments and all."""

    def copy(name="awg70002a"):
        return shutil.copyfile(builtin_files("bench")[name], tmp_path / f"my-{name}.yaml")

    return copy


@pytest.fixture(scope="session")
def lone_spin():
    """One spin on resonance, with whatever a test adds."""
    return lambda **keys: load_sample({"fields": ["0 Hz"]}).replace(**keys)


@pytest.fixture(scope="session")
def noiseless():
    """Keywords that bring shot noise down to a few parts in 100,000."""
    return {"averages": 1, "repetitions": 10**12}


OWN_COUNTER = '''
import numpy as np
from qcodes.instrument import Instrument


class Counter(Instrument):
    """Has the interface of release 0.1.0. It sees 0.5 in every pair but the last four."""

    def __init__(self, name):
        super().__init__(name)
        self.armed, self.disarmed, self.random = [], 0, np.random.default_rng(0)
        self.add_parameter("gates", unit="counts", get_cmd=self.fetch, snapshot_get=False)

    def arm(self, shots, repetitions):
        self.armed.append((shots, repetitions))

    def disarm(self):
        self.disarmed += 1

    def waiting(self):
        """Stands for the time in which the gates come."""

    def fetch(self):
        self.waiting()
        shots, repetitions = self.armed[-1]
        sz = np.array([0.5, -0.5] * (shots // 2 - 4) + [1, -1] * 4)
        return self.random.poisson(repetitions * np.stack([0.9 + 0.1 * sz, 1 + 0 * sz], axis=-1))

    def get_idn(self):
        return {}
'''


@pytest.fixture
def own_lab(bench_file):
    """A served AWG, and the file of a bench whose counter is in a Python file beside it."""
    with serve("awg70002a") as emulators:
        awg = emulators["awg"]
        instruments = {"awg": {"init": awg.connection}, "counter": {"type": "my_own_lab.Counter"}}
        path = bench_file(instruments=instruments, detector="counter.gates", repetitions=50_000)
        path.with_name("my_own_lab.py").write_text(OWN_COUNTER, encoding="utf-8")
        yield awg, path
