"""Emulators of the Tektronix AWG70002A and AWG5208.

Page numbers in this package are those of the AWG70000 programmer manual.
"""

from nvpulse.simulators.instruments.awg70000.instrument import AWG5208Emulator, AWG70002AEmulator

__all__ = ["AWG5208Emulator", "AWG70002AEmulator"]
