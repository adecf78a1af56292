"""Detectors that give one value for each gate, and what a measurement asks of them."""
