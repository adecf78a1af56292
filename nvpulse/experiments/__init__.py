"""Dry runs, uploads, sweeps and calibrations."""
