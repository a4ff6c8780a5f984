"""The Tektronix AWG5208 as the AWG."""

from .awg5208 import AWG5208

__all__ = ["AWG5208"]
