from importlib import metadata

import pytest

from nvpulse import extras
from nvpulse.errors import InputError


@pytest.fixture
def installed(monkeypatch):
    """Makes a package report another version."""
    versions, real = {}, metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: versions.get(name) or real(name))
    extras._outdated.cache_clear()
    yield versions
    extras._outdated.cache_clear()


def test_a_vendors_package_that_is_too_old_is_refused_with_the_remedy(installed):
    installed["pulsestreamer"] = "1.7.0"
    with pytest.raises(InputError, match=r"1\.7\.0 is installed.*pip install.*\[pulsestreamer\]"):
        extras.import_extra("pulsestreamer", "pulsestreamer")
    assert extras.import_extra("distributed", "distributed").__name__ == "distributed"
