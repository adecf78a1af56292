"""Views of samples and their dynamics."""
