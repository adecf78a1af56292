"""Diagnosis, search, repair and comparison of sequences.

The public names are listed in `__init__.pyi`, and imported on first use, since some need numba.

Three words recur. A *walk* is a whole period as frame codes (`kernels.frame_codes`). A *level*
copies a walk under a symmetry, and a *layout* lists the copies that levels make (`symmetries`).
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
