"""An emulator of the Swabian Instruments Pulse Streamer 8/2."""

from nvpulse.simulators.instruments.pulsestreamer.network import PulseStreamerEmulator

__all__ = ["PulseStreamerEmulator"]
