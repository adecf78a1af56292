"""The smallest change to a sequence that makes it meet more rules."""
