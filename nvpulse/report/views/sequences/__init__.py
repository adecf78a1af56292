"""Views of sequences and their rules."""
