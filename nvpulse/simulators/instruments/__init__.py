"""Emulated instruments: they take the real bytes and put out traces."""

from nvpulse.simulators.instruments.emulator import Emulator, Playback

__all__ = ["Emulator", "Playback"]
