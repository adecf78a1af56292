"""The paper's search: construct, screen and symmetrise."""
