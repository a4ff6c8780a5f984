"""A Qblox Cluster emulated by q1simulator, wired to the simulated device."""

from .emulator import EmulatedCluster, EmulatedLink

__all__ = ["EmulatedCluster", "EmulatedLink"]
