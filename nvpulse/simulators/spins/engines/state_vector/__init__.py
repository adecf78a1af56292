"""The exact engine for clusters too large for matrices."""
