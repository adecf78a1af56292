"""Microwave sources: setting any of them and reading it back, and a driver for the SRS models."""
