"""Tektronix AWG70002A and AWG5208, on top of QCoDeS's drivers.

Page numbers in this package are those of the AWG70000 programmer manual.
"""

from nvpulse.drivers.awg70000.driver import AWG5208, AWG70002A

__all__ = ["AWG5208", "AWG70002A"]
