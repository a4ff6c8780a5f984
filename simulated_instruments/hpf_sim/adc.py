"""An analog-to-digital converter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .device import Volts


@dataclass(frozen=True)
class Adc:
    """Codes from 0 at ``-input_range`` to `top` at ``+input_range``."""

    input_range: float
    bits: int

    @property
    def top(self) -> int:
        return (1 << self.bits) - 1

    def quantise(self, volts: Volts) -> NDArray[np.float32]:
        """Overwrite volts with their codes."""
        volts *= np.float32(self.top / 2 / self.input_range)
        volts += np.float32(self.top / 2)
        np.rint(volts, out=volts)
        return np.clip(volts, 0, self.top, out=volts)

    def measure(
        self, volts: Volts, windows: list[slice], records: bool = False
    ) -> NDArray[np.void]:
        """For each shot: the fraction ``clipped``, the window ``means``, and the ``record``."""
        codes = self.quantise(volts)
        samples, _, shots = codes.shape
        rows = np.zeros(
            shots,
            [
                ("clipped", "f4"),
                ("means", "c16", (len(windows),)),
                ("record", "c8", (samples * records,)),
            ],
        )
        if codes.min() == 0 or codes.max() == self.top:
            rows["clipped"] = ((codes == 0) | (codes == self.top)).mean(axis=(0, 1))
        # Centred first, so that single-precision sums stay exact for a small signal.
        codes -= np.float32(self.top / 2)
        step = 2 * self.input_range / self.top
        means = np.array([codes[w].sum(axis=0) / (w.stop - w.start) for w in windows], float)
        rows["means"] = step * (means[:, 0] + 1j * means[:, 1]).T
        if records:
            codes *= np.float32(step)
            rows["record"].real, rows["record"].imag = codes[:, 0].T, codes[:, 1].T
        return rows
