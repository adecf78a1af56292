"""An emulator of the Tektronix AWG5014C."""

from nvpulse.simulators.instruments.awg5014.instrument import AWG5014CEmulator

__all__ = ["AWG5014CEmulator"]
