"""An HDAWG behind a stand-in for LabOne's data server, inside the calling process."""

from nvpulse.simulators.instruments.hdawg.device import HDAWGEmulator

__all__ = ["HDAWGEmulator"]
