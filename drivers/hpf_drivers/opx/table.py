"""Window means and look-ups in the OPX's fixed-point numbers."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpf_drivers import Lookup

from . import limits

FEEDBACK_PULSE = 0.25
"""In volts. A scale spans [-2, 2), so this pulse reaches the full scale."""

_LONGEST_AT_FULL_WEIGHT = 2**14
_LARGEST_MEAN = math.sqrt(2) * limits.FULL_SCALE
_MOST_CELLS = 512
# The rest of the data memory is for the windows' results and the order of the shots.
_WORDS_FOR_CELLS = 12_288


def weight(length: int) -> float:
    """The integration weight for ``length`` ns. No input then takes the result beyond ±2.9."""
    return 2.0 ** -max(math.ceil(math.log2(length / _LONGEST_AT_FULL_WEIGHT)), 0)


def result_per_volt(length: int) -> float:
    """What a dual demodulation over ``length`` ns gives for a mean of 1 V."""
    return length * weight(length) * limits.DEMODULATION_SCALE


@dataclass(frozen=True)
class Table:
    """A look-up on equal cells, so that its time does not grow with its number of bins.

    ``low`` and ``high`` are the outermost edges, as the bits of a ``fixed``. Between them lie
    cells of ``2**shift``, and each takes the bin in which its middle lies.

    Attributes:
        scales: For each qubit, the scale of `FEEDBACK_PULSE` below ``low``, in each cell, and
            from ``high`` on.
        edge_shift: The most volts by which the cells move an edge.
    """

    low: int
    high: int
    shift: int
    scales: tuple[tuple[float, ...], ...]
    edge_shift: float

    @classmethod
    def of(cls, lookup: Lookup, length: int, lookups: int) -> Self:
        """The table for a window of ``length`` ns, which shares the memory among ``lookups``."""
        bits_per_volt = result_per_volt(length) * limits.FIXED_ONE
        edges = np.ceil(np.clip(lookup.edges, -1, 1) * bits_per_volt)
        acting = edges[
            (np.abs(lookup.edges) < _LARGEST_MEAN) & np.diff(lookup.amplitudes, axis=0).any(axis=1)
        ]
        low, high = (int(acting[0]), int(acting[-1])) if acting.size else (0, 0)
        most_cells = min(_MOST_CELLS, _WORDS_FOR_CELLS // (2 * lookups)) if acting.size > 2 else 8
        shift = (max(high - low - 1, 0) // most_cells).bit_length()
        starts = np.arange(low, high, 2**shift)
        probes = np.concatenate([[low - 1], np.minimum(starts + 2**shift // 2, high - 1), [high]])
        volts = lookup.amplitudes[np.searchsorted(edges, probes, side="right")]
        scales = np.round(volts / FEEDBACK_PULSE / limits.OUTPUT_STEP) * limits.OUTPUT_STEP
        moved = 2**shift / 2 / bits_per_volt if acting.size > 2 else 0.0
        return cls(low, high, shift, tuple(map(tuple, scales.T.tolist())), moved)
