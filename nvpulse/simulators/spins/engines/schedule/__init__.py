"""From runs to the order in which an engine applies its propagators."""
