from importlib import metadata

import pytest

from nvpulse import extras
from nvpulse.errors import InputError


@pytest.fixture
def installed(monkeypatch):
    """Makes a package report another version, or with None go missing."""
    versions, real = {}, metadata.version

    def version(name):
        if name in versions and versions[name] is None:
            raise metadata.PackageNotFoundError(name)
        return versions.get(name) or real(name)

    monkeypatch.setattr(metadata, "version", version)
    extras._outdated.cache_clear()
    yield versions
    extras._outdated.cache_clear()


def test_a_vendors_package_that_is_too_old_is_refused_with_the_remedy(installed):
    installed["pulsestreamer"] = "1.7.0"
    with pytest.raises(InputError, match=r"1\.7\.0 is installed.*pip install.*\[pulsestreamer\]"):
        extras.import_extra("pulsestreamer", "pulsestreamer")
    assert extras.import_extra("distributed", "distributed").__name__ == "distributed"


def test_a_missing_package_does_not_hide_an_outdated_one(installed):
    installed.update({"pyelftools": None, "zhinst-qcodes": "0.5.0"})
    with pytest.raises(InputError, match=r"zhinst-qcodes.*0\.5\.0 is installed"):
        extras.import_extra("zhinst.qcodes", "zhinst")
