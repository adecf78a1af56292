"""Views of searches, repairs and comparisons."""
