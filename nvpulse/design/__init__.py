"""Diagnosis, search and repair of sequences."""
