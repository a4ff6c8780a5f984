"""An AlazarTech API whose ATS9360 fills its DMA buffers from the simulated device."""

import ctypes
import math
import mmap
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
from hpf_drivers.tektronix import AWG5208
from hpf_drivers.validators import Hertz
from hpf_drivers.virtual import VirtualInstrument, add_setting

from ..adc import Adc
from ..device import SimulatedDevice, Volts
from .awg5208 import AWG5208Emulator
from .cables import Capture
from .source import demodulating, through_sources

_ADC = Adc(0.4, 12)
_BOTH_CHANNELS = 3
_NPT_INTERLEAVED = 0x200 | 0x1000
_FAILED, _NOT_READY, _TIMEOUT, _OVERFLOW, _INVALID_BUFFER, _NOT_LOCKED = (
    513,
    573,
    579,
    582,
    583,
    590,
)


def _fail(code: int, call: str, detail: str = "") -> NoReturn:
    """Raise an API error in the words of the stock driver."""
    raise RuntimeError(
        f"error {code}: {ERROR_CODES[ReturnCode(code)]} from function {call} {detail}"
    )


def _values(arguments: tuple[Any, ...]) -> list[Any]:
    """The arguments of an API call that follow the board's handle."""
    return [x() if isinstance(x, ParameterBase) else x for x in arguments[1:]]


class _Api(SimulatedATS9360API):
    """Stands in for the DLL. QCoDeS keeps one API object for each ``dll_path``."""

    def __init__(self, dll_path: str, emulator: "AlazarEmulator") -> None:
        super().__init__(dll_path)
        self._emulator = emulator
        self._posted: deque[int] = deque()
        self._rate, self._trigger_level = 1e9, 0.0
        self._delay = self._samples = self._records = self._shots_done = 0
        self._ac_coupled = {1: False, 2: False}
        self.capturing = False

    def set_capture_clock(self, *arguments: Any) -> ReturnCode:
        call, (source, rate, _, decimation) = "AlazarSetCaptureClock", _values(arguments)
        if source == "EXTERNAL_CLOCK_10MHz_REF":
            if not 300e6 <= rate <= 1800e6:
                _fail(_FAILED, call, "(a locked clock runs at 300 to 1800 MS/s)")
            if self._emulator.fault() == "no_reference":
                _fail(_NOT_LOCKED, call)
        self._rate = rate / max(decimation, 1)
        return super().set_capture_clock(*arguments)

    def input_control(self, *arguments: Any) -> ReturnCode:
        channel, coupling, *_ = _values(arguments)
        self._ac_coupled[channel] = coupling == "AC"
        return super().input_control(*arguments)

    def set_trigger_operation(self, *arguments: Any) -> ReturnCode:
        _operation, _engine, _source, _slope, level, *_ = _values(arguments)
        self._trigger_level = 2.5 * (level - 128) / 127
        return super().set_trigger_operation(*arguments)

    def set_trigger_delay(self, *arguments: Any) -> ReturnCode:
        (self._delay,) = _values(arguments)
        if self._delay % 8:
            _fail(_FAILED, "AlazarSetTriggerDelay", "(the delay is a multiple of 8 samples)")
        return super().set_trigger_delay(*arguments)

    def before_async_read(self, *arguments: Any) -> ReturnCode:
        call = "AlazarBeforeAsyncRead"
        channels, offset, self._samples, self._records, _, flags = _values(arguments)
        if self._samples < 256 or self._samples % 128:
            _fail(_FAILED, call, "(a record has 256 samples or more, in multiples of 128)")
        if channels != _BOTH_CHANNELS or offset or flags & ~0x801 != _NPT_INTERLEAVED:
            _fail(_FAILED, call, "(only plain interleaved NPT on both channels is emulated)")
        return API_SUCCESS

    def start_capture(self, handle: int) -> ReturnCode:
        if self._emulator.awg.on_the_cables(self._capture()) is not None:
            detail = "(the AWG ran before arming, so the order is unknown)"
            _fail(_FAILED, "AlazarStartCapture", detail)
        self.capturing, self._shots_done = True, 0
        return API_SUCCESS

    def abort_async_read(self, handle: int) -> ReturnCode:
        self.capturing = False
        self._posted.clear()
        return API_SUCCESS

    def post_async_buffer(
        self, handle: int, buffer: ctypes.c_void_p, buffer_length: int
    ) -> ReturnCode:
        call = "AlazarPostAsyncBuffer"
        if not buffer.value or buffer_length != 4 * self._samples * self._records:
            _fail(_FAILED, call, "(the buffer has the wrong size)")
        if buffer.value % mmap.PAGESIZE:
            _fail(_INVALID_BUFFER, call, "(the buffer does not start on a page boundary)")
        self._posted.append(buffer.value)
        return API_SUCCESS

    def _held(self) -> int:
        """For how many samples the filtered input keeps one value."""
        bandwidth = self._emulator.anti_alias_bandwidth
        return max(int(self._rate / (2 * bandwidth)), 1) if bandwidth else 1

    def _capture(self) -> Capture:
        duration = (self._delay + self._samples) / self._rate
        return Capture(self._trigger_level, duration, self._held() / self._rate)

    def wait_async_buffer_complete(
        self, handle: int, buffer: ctypes.c_void_p, timeout_in_ms: int
    ) -> ReturnCode:
        """A timeout comes at once: nothing can happen while the emulated card waits."""
        call, emulator = "AlazarWaitAsyncBufferComplete", self._emulator
        device, held = emulator.device, self._held()
        if not self._posted or self._posted[0] != buffer.value:
            _fail(_NOT_READY, call)
        playing = emulator.awg.on_the_cables(self._capture()) if self.capturing else None
        if playing is None or self._records * playing.sequence.shot_time > timeout_in_ms / 1e3:
            _fail(_TIMEOUT, call)
        if emulator.fault() == "buffer_overflow":
            _fail(_OVERFLOW, call)
        playing = through_sources(playing, device)
        device.q1.drive_offset, device.q2.drive_offset = (
            playing.offsets["q1"],
            playing.offsets["q2"],
        )
        device.tone_offset = playing.offsets["readout"]
        device.labels = next((awg.sequence for awg in AWG5208.instances() if awg.sequence), None)
        steps = range(self._delay // held, math.ceil((self._delay + self._samples) / held))
        with demodulating(device):
            words = device.respond(
                playing.sequence,
                self._records,
                self._rate / held,
                steps,
                self._words,
                self._shots_done,
            )
        memory = (ctypes.c_uint16 * words.size).from_address(self._posted.popleft())
        np.ctypeslib.as_array(memory)[:] = words.reshape(-1)
        self._shots_done += self._records
        return API_SUCCESS

    def _words(self, volts: Volts) -> NDArray[np.uint16]:
        """The card's words, as (shots, samples, channel)."""
        emulator, held = self._emulator, self._held()
        step_of_sample = (self._delay % held + np.arange(self._samples)) // held
        if frequency := emulator.awg.intermediate_frequencies.get("readout"):
            volts, step_of_sample = volts[step_of_sample], np.arange(self._samples)
            times = (self._delay + step_of_sample) / self._rate
            offset = emulator.device.signal_offset()
            carrier = np.exp(1j * math.tau * frequency * times)[:, None]
            shifted = (volts[:, 0] - offset + 1j * volts[:, 1]) * carrier + offset
            volts[:, 0], volts[:, 1] = shifted.real, shifted.imag
        for quadrature, ac_coupled in enumerate(self._ac_coupled.values()):
            if ac_coupled:
                volts[:, quadrature] -= volts[:, quadrature].mean(axis=0)
        codes = _ADC.quantise(volts).astype(np.uint32)
        # A pair of words as one number, so that it is moved once.
        pairs = np.ascontiguousarray((codes[:, 0] << 4 | codes[:, 1] << 20).T, "<u4")
        return pairs.take(step_of_sample, axis=1).view("<u2").reshape(len(pairs), -1, 2)


class AlazarEmulator(VirtualInstrument):
    """While it is open, a stock driver that is given its ``dll_path`` talks to it.

    Args:
        name: The instrument's name in the station.
        awg: The name of the emulated AWG that triggers it.
        device: The name of the simulated device.
        anti_alias_bandwidth: Of the filter ahead of its inputs, in Hz. The input then takes a new
            value twice in each period of that. With 0, every sample is independent.
    """

    simulated = True

    def __init__(
        self,
        name: str,
        awg: str,
        device: str = "device",
        anti_alias_bandwidth: Hertz = 0.0,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self.awg = connected(name, awg, AWG5208Emulator)
        self.device = connected(name, device, SimulatedDevice)
        self.anti_alias_bandwidth = anti_alias_bandwidth
        super().__init__(name, **kwargs)
        path = f"emulated:{name}:{id(self):x}:{self.awg.address()}"
        self.api = _Api(path, self)
        self.dll_path: Parameter = self.add_parameter("dll_path", get_cmd=lambda: path)
        faults = Enum("none", "buffer_overflow", "no_reference")
        self.fault = add_setting(self, "fault", "none", "", faults, "A fault to rehearse.")
