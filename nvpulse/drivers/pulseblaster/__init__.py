"""SpinCore PulseBlaster ESR-PRO, over the `spinapi` wrapper."""

from nvpulse.drivers.pulseblaster.driver import PulseBlaster

__all__ = ["PulseBlaster"]
