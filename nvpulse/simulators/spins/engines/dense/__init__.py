"""Engines that multiply dense matrices, for small clusters."""
