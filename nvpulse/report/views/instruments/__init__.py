"""Views of benches and their programs."""
