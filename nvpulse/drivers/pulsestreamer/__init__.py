"""Swabian Instruments Pulse Streamer 8/2."""

from nvpulse.drivers.pulsestreamer.driver import PulseStreamer

__all__ = ["PulseStreamer"]
