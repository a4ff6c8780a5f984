"""Two qubits under a half-parity measurement: trajectories, averages and entanglement."""

from .controls import Controls
from .device import Device
from .measures import concurrence, fidelity
from .prediction import Prediction, evaluate
from .trajectories import Trajectories, simulate

__all__ = [
    "Controls",
    "Device",
    "Prediction",
    "Trajectories",
    "concurrence",
    "evaluate",
    "fidelity",
    "simulate",
]
