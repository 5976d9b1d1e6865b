"""Products and droop, flexibility, dispatch, tracking and the loop. No network, no files."""

from controller.errors import InputError

__all__ = ["InputError"]
