"""Views of measurements and fits."""
