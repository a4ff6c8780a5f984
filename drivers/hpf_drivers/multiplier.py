"""An analog multiplier for each qubit, as the feedback controller.

Checked against the AD835's transfer function, W = XY + Z, on the simulated device only.
"""

from typing import Unpack

from qcodes.instrument import InstrumentBaseKWArgs

from .awg import AWG
from .controller import ControllerLimits, FeedbackController
from .errors import LimitError
from .role import Usage, connected
from .sequence import GAIN_CHANNELS, Sequence
from .table import FeedbackKind
from .validators import Voltage


class AnalogMultiplier(FeedbackController):
    """X takes the homodyne signal, Y the gain from ``awg``, and Z the qubit's y pulses.

    It has no remote control: all that it does is in the waveforms that `compile` adds.
    """

    def __init__(
        self,
        name: str,
        awg: str = "awg",
        input_range: Voltage = 1.0,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._awg = connected(name, awg, AWG)
        self._input_range = input_range
        super().__init__(name, ControllerLimits(frozenset({"continuous"})), **kwargs)

    def usage(self, sequence: Sequence) -> list[Usage]:
        peak = max(sequence.peak(channel) for channel in GAIN_CHANNELS)
        return [Usage("the multiplier's Y input", peak, self._input_range, "V")]

    def check(self, sequence: Sequence) -> None:
        super().check(sequence)
        if any(sequence.peak(channel) for channel in GAIN_CHANNELS):
            self.require(self.limits.kinds)

    def require(self, kinds: frozenset[FeedbackKind]) -> None:
        super().require(kinds)
        for port in (self._awg.q1, self._awg.q2, self._awg.readout) if kinds else ():
            frequency = port.parameters.get("intermediate_frequency")
            if frequency is not None and frequency():
                raise LimitError(
                    f"{self.name}: the multiplier works at baseband, so feedback needs "
                    f"{self._awg.name}.{port.short_name}.intermediate_frequency to be 0"
                )

    def _load(self, sequence: Sequence) -> None:
        """The AWG has the gain."""

    def _stop(self) -> None:
        """With the AWG's outputs off, Y and Z are 0 V and so is W."""
