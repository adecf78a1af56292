"""First contact with a bench: `nvpulse doctor`."""
