"""Emulated instruments and simulated spins."""
