"""Zurich Instruments HDAWG. Only an open instrument needs the `zhinst` extra."""

from nvpulse.drivers.hdawg.driver import HDAWG

__all__ = ["HDAWG"]
