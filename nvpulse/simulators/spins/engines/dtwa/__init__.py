"""The discrete truncated Wigner engines, for many spins."""
