"""Benches and the QCoDeS drivers of their pulse generators.

Bench files name drivers as `nvpulse.drivers.<Class>`. Each is imported on first use, so that
reading a bench needs neither QCoDeS nor a vendor's package. The names are in `__init__.pyi`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
