"""An OPX+ that executes QUA programs on the simulated device. It needs the opx extra."""

from .instrument import EmulatedOPX

__all__ = ["EmulatedOPX"]
