"""An analog-to-digital converter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpf_lab.model._fastmath import compiled

from .device import Volts

Singles = NDArray[np.float32]
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Adc:
    """Codes from 0 at ``-input_range`` to `top` at ``+input_range``."""

    input_range: float
    bits: int

    @property
    def top(self) -> int:
        return (1 << self.bits) - 1

    def quantise(self, volts: Volts) -> Singles:
        """The codes of ``volts``, which may be overwritten."""
        codes = np.ascontiguousarray(volts, np.float32)
        codes_per_volt = np.float32(self.top / 2 / self.input_range)
        _quantise(codes.reshape(-1), codes_per_volt, np.float32(self.top))
        return codes

    def measure(
        self, volts: Volts, windows: list[slice], records: bool = False
    ) -> NDArray[np.void]:
        """For each shot: the fraction ``clipped``, the window ``means``, and the ``record``."""
        codes, top = self.quantise(volts), np.float32(self.top)
        samples, _, shots = codes.shape
        rows = np.empty(
            shots,
            [
                ("means", "c16", (len(windows),)),
                ("record", "c8", (samples * records,)),
                ("clipped", "f8"),
            ],
        )
        step = 2 * self.input_range / self.top
        edges = np.array([window.indices(samples)[:2] for window in windows])
        means = _sums(codes, top, edges) * (step / np.diff(edges))[..., None]
        rows["means"] = (means[:, 0] + 1j * means[:, 1]).T
        clips = codes.min() == 0 or codes.max() == top
        rows["clipped"] = ((codes == 0) | (codes == top)).mean(axis=(0, 1)) if clips else 0
        if records:
            _write_records(codes, top, np.float32(step), rows["record"])
        return rows


def _compiled(function: _Function) -> _Function:
    """NumPy's many passes over the samples would take as long as simulating them."""
    return compiled(function, fastmath={"nnan", "nsz"})


@_compiled
def _quantise(values: Singles, codes_per_volt: np.float32, top: np.float32) -> None:
    middle = top * np.float32(0.5)
    for i in range(values.size):
        values[i] = min(max(np.rint(values[i] * codes_per_volt + middle), np.float32(0)), top)


@_compiled
def _sums(codes: Singles, top: np.float32, edges: NDArray[np.int64]) -> Singles:
    """Counted from the middle code, so that single precision stays exact for a small signal."""
    samples, _, shots = codes.shape
    rows, middle = codes.reshape(samples, 2 * shots), top * np.float32(0.5)
    sums = np.zeros((len(edges), 2 * shots), np.float32)
    for window in range(len(edges)):
        total = sums[window]
        for row in rows[edges[window, 0] : edges[window, 1]]:
            for i in range(2 * shots):
                total[i] += row[i] - middle
    return sums.reshape(len(edges), 2, shots)


@_compiled
def _write_records(
    codes: Singles, top: np.float32, step: np.float32, records: NDArray[np.complex64]
) -> None:
    samples, _, shots = codes.shape
    middle = top * np.float32(0.5)
    # A few samples at a time, so that their codes stay in the cache from one shot to the next.
    for first in range(0, samples, 32):
        for shot in range(shots):
            for n in range(first, min(first + 32, samples)):
                i, q = codes[n, 0, shot] - middle, codes[n, 1, shot] - middle
                records[shot, n] = complex(i * step, q * step)
