import shutil

import pytest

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
