"""What the steps on the analog loop share. The loop turns a qubit about y, from z towards x."""

import numpy as np
from numpy.typing import ArrayLike

from .....model.operators import Complexes, Floats
from .....storage import Variable
from ....shots.shot import FLIP, NOTHING, READ_X
from ...step import Columns, Experiment

GAIN = Variable("gain", "Multiplier gain", "V")
CUT = Variable("cut", "Gain cut after", "s")
BURST = 100e-9
"""How long the gate is open for, where noise alone probes the loop."""
READS = dict(zip(("plus_z", "minus_z", "plus_x", "minus_x"), (NOTHING, FLIP, *READ_X), strict=True))


def gain_channel(qubit: str) -> str:
    """The AWG channel of the multiplier of ``qubit``."""
    return f"gain{qubit[1]}"


def opened_for(times: ArrayLike, delay: float, time_constant: float) -> Floats:
    """The integral up to ``times`` of the step response of a loop with this lag, in seconds."""
    since = np.maximum(np.asarray(times) - delay, 0.0)
    return np.asarray(since + time_constant * np.expm1(-since / max(time_constant, 1e-12)))


class LoopStep(Experiment):
    """A step that reads z and x of a qubit after the loop has turned it."""

    # A warm qubit only lowers the contrast, which these fits leave free.
    heralded = False

    @property
    def lag(self) -> tuple[float, float]:
        """The loop's delay and time constant as they are known so far, in seconds."""
        return max(self.known.loop_delay.value, 0.0), max(self.known.loop_time_constant.value, 0.0)

    def largest_gain(self, qubit: str) -> float:
        """Half the gain limit, halved until the drive of ``qubit`` can cancel the offsets."""
        own = self.known.of(qubit)
        cancel = abs(own.offset_cancel.value) + abs(own.gate_cancel.value)
        gain = self.settings.gain_limit / 2
        while gain * cancel > 0.9 * self.settings.drive_limit:
            gain /= 2
        return gain

    def phasor(self, data: Columns, prefix: str) -> tuple[Complexes, Complexes]:
        """z + ix and its errors, from the traces in ``data`` whose names start with ``prefix``."""
        (z, z_error), (x, x_error) = (
            self.contrast(data, f"{prefix}_plus_{axis}", f"{prefix}_minus_{axis}") for axis in "zx"
        )
        return z + 1j * x, z_error + 1j * x_error
