"""QCoDeS' stock ATS9360 driver, with two faults mended."""

import ctypes
import sys
from typing import Any

import numpy as np
from qcodes.instrument_drivers.AlazarTech import AlazarTechATS9360
from qcodes.instrument_drivers.AlazarTech.ATS import Buffer

MIDSCALE = 2047.5
PADDING_BITS = 4
"""A 12-bit code sits in the top of its 16-bit word."""


class _OwnedBuffer(Buffer):
    """Off Windows the stock buffer lets go of its memory, and the card then writes to it."""

    def __init__(self, sample_type: Any, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        self.buffer = np.zeros(size_bytes // ctypes.sizeof(sample_type), sample_type)
        self.addr = self.buffer.ctypes.data
        self._allocated = False


class ATS9360Card(AlazarTechATS9360):
    """Takes the stock driver's arguments."""

    def allocate_and_post_buffer(self, sample_type: Any, n_bytes: int) -> Buffer:
        buffer = (Buffer if sys.platform == "win32" else _OwnedBuffer)(sample_type, n_bytes)
        self.api.post_async_buffer(self._handle, ctypes.c_void_p(buffer.addr), n_bytes)
        return buffer

    def signal_to_volt(self, channel: int, signal: float) -> float:
        """Of a 16-bit word from a buffer. The stock method assumes 8 bits."""
        full_scale = float(self.parameters[f"channel_range{channel}"]())
        return full_scale * (signal // (1 << PADDING_BITS) - MIDSCALE) / MIDSCALE
