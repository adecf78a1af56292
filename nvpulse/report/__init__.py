"""Showing results in a terminal, a figure or a page. No physics lives here."""
