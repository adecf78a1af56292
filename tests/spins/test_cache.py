import importlib.util
import sys

import pytest

SOURCE = """
from nvpulse.simulators.spins.engines.lanes import kernel

@kernel
def double(number):
    return 2 * number
"""


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the user's cache")
@pytest.mark.parametrize("has_home", [True, False])
def test_kernels_work_where_their_folder_cannot_be_written(tmp_path, monkeypatch, has_home):
    path = tmp_path / "installed.py"
    path.write_text(SOURCE, encoding="utf-8")
    # A file in the folder's place stops even the superuser.
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ("home" if has_home else "__pycache__")))
    spec = importlib.util.spec_from_file_location("installed", path)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "installed", module)
    spec.loader.exec_module(module)
    assert module.double(21) == 42
    assert any(tmp_path.rglob("*.nbc")) == has_home
