"""Sequences side by side on one sample."""
