"""Tektronix AWG5014C, on top of QCoDeS's driver."""

from nvpulse.drivers.awg5014.driver import AWG5014C

__all__ = ["AWG5014C"]
