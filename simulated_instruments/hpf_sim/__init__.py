"""The simulated device and instruments. Vendor emulators are in ``rack`` and ``qblox``."""

from .device import SimulatedDevice
from .instruments import SimulatedAWG, SimulatedController, SimulatedDigitizer

__all__ = ["SimulatedAWG", "SimulatedController", "SimulatedDevice", "SimulatedDigitizer"]
