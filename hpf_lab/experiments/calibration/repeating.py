"""Moved to `update`."""

from .update import refresh_allowance

__all__ = ["refresh_allowance"]
