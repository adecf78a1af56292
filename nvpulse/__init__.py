"""Compile, check, dry-run and upload pulse sequences for NV spin ensembles.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that checking a
sequence never waits for QCoDeS, numba or QuTiP.
"""

from importlib.metadata import version

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("nvpulse")
