"""The search for new sequences: its request, driver and checkpoint."""
