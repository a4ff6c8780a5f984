"""An analog-to-digital converter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpf_lab.model._fastmath import ONE, ZERO, Singles, compiled, f32, inlined

from .device import Volts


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
        _quantise(codes.reshape(-1), f32(self.top / 2 / self.input_range), f32(self.top))
        return codes

    def measure(
        self, volts: Volts, windows: list[slice], records: bool = False
    ) -> NDArray[np.void]:
        """For each shot: the fraction ``clipped``, the window ``means``, and the ``record``."""
        volts = np.ascontiguousarray(volts, np.float32)
        samples, _, shots = volts.shape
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
        sums = np.zeros((len(windows) + 1, 2 * shots), np.float32)
        _convert(volts.reshape(samples, -1), f32(1 / step), f32(self.top), edges, sums)
        means = sums[:-1] * (step / (edges[:, 1:] - edges[:, :1]))
        rows["means"].real, rows["means"].imag = means[:, :shots].T, means[:, shots:].T
        rows["clipped"] = (sums[-1, :shots] + sums[-1, shots:]) / (2 * samples)
        if records:
            _write_records(volts, f32(step), rows["record"])
        return rows


# NumPy's many passes over the samples would take as long as simulating them.


@inlined
def _code(volts: Any, codes_per_volt: np.float32, top: np.float32) -> Any:
    return min(max(np.rint(volts * codes_per_volt + top * f32(0.5)), f32(0)), top)


@compiled
def _quantise(values: Singles, codes_per_volt: np.float32, top: np.float32) -> None:
    for i in range(values.size):
        values[i] = _code(values[i], codes_per_volt, top)


@compiled
def _convert(
    values: Singles,
    codes_per_volt: np.float32,
    top: np.float32,
    edges: NDArray[np.int64],
    sums: Singles,
) -> None:
    """Turn volts into codes, add them up in each window, and last count those that clip.

    Codes count from the middle here, so that single precision stays exact for a small signal.
    """
    middle, clips = top * f32(0.5), sums[-1]
    for n in range(len(values)):
        row = values[n]
        for i in range(row.size):
            row[i] = code = _code(row[i], codes_per_volt, top) - middle
            clips[i] += ONE if abs(code) == middle else ZERO
        for window in range(len(edges)):
            if edges[window, 0] <= n < edges[window, 1]:
                total = sums[window]
                for i in range(row.size):
                    total[i] += row[i]


@compiled
def _write_records(codes: Singles, step: np.float32, records: NDArray[np.complex64]) -> None:
    samples, _, shots = codes.shape
    # A few samples at a time, so that their codes stay in the cache from one shot to the next.
    for first in range(0, samples, 32):
        for shot in range(shots):
            for n in range(first, min(first + 32, samples)):
                records[shot, n] = complex(codes[n, 0, shot] * step, codes[n, 1, shot] * step)
