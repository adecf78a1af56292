"""The `nvpulse` command."""

from nvpulse.cli.app import main

__all__ = ["main"]
