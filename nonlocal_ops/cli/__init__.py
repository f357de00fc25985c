"""The ``nonlocal-ops`` command."""

from .entry import main

__all__ = ["main"]
