"""Annealing of the sequences that a search has found."""
