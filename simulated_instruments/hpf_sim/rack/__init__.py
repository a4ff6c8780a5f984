"""Emulators that sit under the stock drivers of the rack, wired to the simulated device."""

from .alazar import AlazarEmulator
from .awg5208 import AWG5208Emulator
from .source import SourceEmulator

__all__ = ["AWG5208Emulator", "AlazarEmulator", "SourceEmulator"]
