"""A Quantum Machines OPX+ with external I/Q mixers, as all three roles. It needs the opx extra.

This package uses only the public names of `hpf_drivers`, as a lab's own driver would.
"""

from .box import OPX
from .roles import OpxAWG, OpxController, OpxDigitizer

__all__ = ["OPX", "OpxAWG", "OpxController", "OpxDigitizer"]
