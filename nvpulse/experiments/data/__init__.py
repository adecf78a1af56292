"""Measured values, their QCoDeS database and their exports."""
