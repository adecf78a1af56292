"""Emulator of a PulseBlaster ESR-PRO, behind the real `spinapi` wrapper."""

from nvpulse.simulators.instruments.pulseblaster.emulator import PulseBlasterEmulator

__all__ = ["PulseBlasterEmulator"]
