"""An NI card behind a gRPC server, for the unmodified `nidaqmx` client."""

from nvpulse.simulators.instruments.nidaq.server import NiCardEmulator

__all__ = ["NiCardEmulator"]
