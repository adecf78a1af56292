"""Measured values and their QCoDeS database."""
