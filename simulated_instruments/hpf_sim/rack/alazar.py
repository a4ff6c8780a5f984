"""An AlazarTech API whose ATS9360 fills its DMA buffers from the simulated device."""

import ctypes
import math
from collections import deque
from typing import Any, NoReturn, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.instrument.mockers.simulated_ats_api import SimulatedATS9360API
from qcodes.instrument_drivers.AlazarTech.constants import API_SUCCESS, ERROR_CODES, ReturnCode
from qcodes.parameters import Parameter, ParameterBase
from qcodes.validators import Enum

from hpf_drivers.role import connected
from hpf_drivers.virtual import VirtualInstrument, add_setting

from ..adc import Adc
from ..device import SimulatedDevice, Volts
from .awg5208 import AWG5208Emulator

_ADC = Adc(0.4, 12)
_BOTH_CHANNELS = 3
_NPT_INTERLEAVED = 0x200 | 0x1000
_FAILED, _NOT_READY, _TIMEOUT, _OVERFLOW = 513, 573, 579, 582


def _fail(code: int, call: str, detail: str = "") -> NoReturn:
    """In the words of the stock driver."""
    raise RuntimeError(
        f"error {code}: {ERROR_CODES[ReturnCode(code)]} from function {call} {detail}"
    )


class _Api(SimulatedATS9360API):
    """Stands in for the DLL. QCoDeS keeps one API object for each ``dll_path``."""

    def __init__(self, dll_path: str, emulator: "AlazarEmulator") -> None:
        super().__init__(dll_path)
        self._emulator = emulator
        self._calls: dict[str, list[Any]] = {}
        self._posted: deque[int] = deque()
        self._shots_done = 0
        self.capturing = False

    def _sync_dll_call(self, c_name: str, *args: Any) -> Any:
        super()._sync_dll_call(c_name, *args)
        values = self._calls[c_name] = [
            x() if isinstance(x, ParameterBase) else x for x in args[1:]
        ]
        if c_name == "AlazarBeforeAsyncRead":
            channels, _, samples, _, _, flags = values
            if samples < 256 or samples % 128:
                _fail(_FAILED, c_name, "(a record has 256 samples or more, in multiples of 128)")
            if channels != _BOTH_CHANNELS or flags & _NPT_INTERLEAVED != _NPT_INTERLEAVED:
                _fail(_FAILED, c_name, "(only interleaved NPT on both channels is emulated)")
        elif c_name == "AlazarSetTriggerDelay" and values[0] % 8:
            _fail(_FAILED, c_name, "(the delay is a multiple of 8 samples)")
        elif c_name == "AlazarStartCapture":
            if self._emulator.awg.playing(self._trigger_level) is not None:
                _fail(_FAILED, c_name, "(the AWG ran before arming, so the order is unknown)")
            self.capturing, self._shots_done = True, 0
        elif c_name == "AlazarAbortAsyncRead":
            self.capturing = False
            self._posted.clear()
        return API_SUCCESS

    @property
    def _trigger_level(self) -> float:
        return float(2.5 * (self._calls["AlazarSetTriggerOperation"][4] - 128) / 127)

    def post_async_buffer(
        self, handle: int, buffer: ctypes.c_void_p, buffer_length: int
    ) -> ReturnCode:
        _, _, samples, records, _, _ = self._calls["AlazarBeforeAsyncRead"]
        if not buffer.value or buffer_length != 4 * samples * records:
            _fail(_FAILED, "AlazarPostAsyncBuffer", "(the buffer has the wrong size)")
        self._posted.append(buffer.value)
        return API_SUCCESS

    def wait_async_buffer_complete(
        self, handle: int, buffer: ctypes.c_void_p, timeout_in_ms: int
    ) -> ReturnCode:
        """A timeout comes at once: nothing can happen while the emulated card waits."""
        call, emulator = "AlazarWaitAsyncBufferComplete", self._emulator
        if not self._posted or self._posted[0] != buffer.value:
            _fail(_NOT_READY, call)
        sequence = emulator.awg.playing(self._trigger_level) if self.capturing else None
        _, _, samples, records, _, _ = self._calls["AlazarBeforeAsyncRead"]
        if sequence is None or records * sequence.shot_time > timeout_in_ms / 1e3:
            _fail(_TIMEOUT, call)
        if emulator.fault() == "buffer_overflow":
            _fail(_OVERFLOW, call)
        rate = float(self._calls["AlazarSetCaptureClock"][1])
        (delay,) = self._calls["AlazarSetTriggerDelay"]
        frequency = emulator.awg.intermediate_frequencies.get("readout", 0.0)
        carrier = np.exp(1j * math.tau * frequency * (delay + np.arange(samples)) / rate)[:, None]

        offset = emulator.device.signal_offset()

        def words(volts: Volts) -> NDArray[np.uint16]:
            if frequency:
                shifted = (volts[:, 0] - offset + 1j * volts[:, 1]) * carrier + offset
                volts[:, 0], volts[:, 1] = shifted.real, shifted.imag
            return (_ADC.quantise(volts) * 16).astype(np.uint16).transpose(2, 0, 1)

        memory = (ctypes.c_uint16 * (2 * samples * records)).from_address(self._posted.popleft())
        np.ctypeslib.as_array(memory).reshape(records, samples, 2)[:] = emulator.device.respond(
            sequence, records, rate, range(delay, delay + samples), words, self._shots_done
        )
        self._shots_done += records
        return API_SUCCESS


class AlazarEmulator(VirtualInstrument):
    """While it is open, a stock driver that is given its ``dll_path`` talks to it."""

    simulated = True

    def __init__(
        self, name: str, awg: str, device: str = "device", **kwargs: Unpack[InstrumentBaseKWArgs]
    ) -> None:
        self.awg = connected(name, awg, AWG5208Emulator)
        self.device = connected(name, device, SimulatedDevice)
        super().__init__(name, **kwargs)
        path = f"emulated:{name}:{id(self):x}:{self.awg.address()}"
        self.api = _Api(path, self)
        self.dll_path: Parameter = self.add_parameter("dll_path", get_cmd=lambda: path)
        self.fault = add_setting(
            self, "fault", "none", "", Enum("none", "buffer_overflow"), "A fault to rehearse."
        )
