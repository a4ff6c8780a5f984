"""The AWG role on QCoDeS' stock Tektronix AWG5208 driver.

Checked against that driver and hpf-lab's SCPI emulator. It has never met an instrument.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Unpack

import numpy as np
from pyvisa.errors import Error as VisaError
from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.instrument_drivers.tektronix import TektronixAWG5208

from ..awg import AWG, AwgLimits
from ..errors import InputError, InstrumentError
from ..role import Usage, connected
from ..sequence import Sequence
from ..validators import Finite, SampleRate, Voltage
from .seqx import MIN_SAMPLES, OUTPUTS, PORTS, ChannelMap, build_seqx, idle_repeats

_MAX_STEPS = 16_383
_MAX_REPEATS = 1 << 20
# The stock driver sends a file of under 1 GB, with about 33 bytes for a sample on all outputs.
_MAX_SAMPLES = 25_000_000
_FILE = "hpf_lab.seqx"
_MARKER_HIGH = 1.5
_LONGEST_ERROR_QUEUE = 64


class AWG5208(AWG):
    """Plays all eight channels, the digitizer's trigger and the loop's gate.

    Args:
        instrument: The name of the stock driver in the station.
        channels: The output of each of q1_x, q1_y, q2_x, q2_y, readout_i, readout_q, gain1, gain2.
        markers: [output, marker] of ``trigger`` and of ``gate``.
        amplitude: Peak to peak, of every output.
    """

    def __init__(
        self,
        name: str,
        instrument: str,
        channels: Mapping[str, int],
        markers: Mapping[str, list[int]],
        sample_rate: SampleRate = 1e9,
        amplitude: Voltage = 1.5,
        sources: Mapping[str, str] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._awg = connected(name, instrument, TektronixAWG5208)
        self._map = ChannelMap.checked(name, channels, markers)
        if not (1e8 <= sample_rate <= 2.5e9 and 0.25 <= amplitude <= 1.5):
            raise InputError(f"{name}: takes 0.1 to 2.5 GS/s, and an amplitude of 0.25 to 1.5 V")
        limits = AwgLimits(
            sample_rate, amplitude / 2, _MAX_STEPS // 2, _MAX_SAMPLES, min_samples=MIN_SAMPLES
        )
        super().__init__(name, limits, sources, **kwargs)
        self._outputs = [self._awg.channels[output - 1] for output in OUTPUTS]
        self._address = self._awg.visa_handle.resource_name
        for port in (self.q1, self.q2, self.readout):
            port.add_parameter(
                "intermediate_frequency",
                unit="Hz",
                set_cmd=self._forget_sequence,
                initial_value=0.0,
                vals=Finite(-sample_rate / 4, sample_rate / 4),
                docstring="Of the waveforms. The analog loop needs 0.",
            )

    def get_idn(self) -> dict[str, str | None]:
        with self._talking("identifying"):
            return self._awg.get_idn()

    def _forget_sequence(self, _frequency: float) -> None:
        self.sequence = None

    def _frequencies(self) -> dict[str, float]:
        return {port: self.submodules[port].intermediate_frequency() for port in PORTS}

    def usage(self, sequence: Sequence) -> list[Usage]:
        usage = super().usage(sequence)
        # Mixing puts the whole magnitude on each output of the pair, in turn.
        for port, (i, q) in PORTS.items():
            if self._frequencies()[port]:
                peak = max(np.hypot(s.waveform(i), s.waveform(q)).max() for s in sequence.segments)
                usage.append(
                    Usage(f"the mixed voltage on {port}", peak, self.voltage_limit(i), "V")
                )
        return [*usage, Usage("the reset time", idle_repeats(sequence), _MAX_REPEATS, "repeats")]

    @contextmanager
    def _talking(self, doing: str) -> Iterator[None]:
        try:
            yield
        except (VisaError, OSError, EOFError) as error:
            raise InstrumentError(
                self.name,
                f"lost the connection to {self._awg.name} at {self._address} while {doing}: "
                f"{error.args[0] if isinstance(error, VisaError) else error}",
            ) from error

    def _raise_queued_errors(self, doing: str) -> None:
        errors = []
        for _ in range(_LONGEST_ERROR_QUEUE):
            reply = self._awg.ask("SYSTem:ERRor?").strip()
            if int(reply.split(",")[0]) == 0:
                break
            errors.append(reply)
        if errors:
            cause = f"{self._awg.name} reported a SCPI error while {doing}: {'; '.join(errors[:3])}"
            raise InstrumentError(self.name, cause)

    def _load(self, sequence: Sequence) -> None:
        amplitude, awg = 2 * self.limits.output_range, self._awg
        name, seqx = build_seqx(sequence, self._map, self._frequencies(), amplitude)
        self._stop()
        with self._talking("uploading"):
            awg.write("*CLS")
            awg.mode("AWG")
            awg.sample_rate(self.limits.sample_rate)
            # An old sequence or waveform of the same name would be played in place of the new.
            awg.clearSequenceList()
            awg.clearWaveformList()
            for number, output in zip(OUTPUTS, self._outputs, strict=True):
                output.resolution(16 - self._map.marker_count(number))
                output.awg_amplitude(amplitude)
                output.offset(0.0)
                output.hold("ZERO")
            for number, marker in self._map.markers.values():
                levels = self._outputs[number - 1].parameters
                levels[f"marker{marker}_high"](_MARKER_HIGH)
                levels[f"marker{marker}_low"](0.0)
            # Sending a file takes one error off the queue unseen, so look first.
            self._raise_queued_errors("being set up")
            awg.sendSEQXFile(seqx, _FILE)
            awg.loadSEQXFile(_FILE)
            for number, output in zip(OUTPUTS, self._outputs, strict=True):
                output.setSequenceTrack(name, number)
            self._raise_queued_errors("loading the sequence")
            for output in self._outputs:
                if name not in (assigned := output.assigned_asset()):
                    raise InstrumentError(self.name, f"a stale sequence, {assigned}, is assigned")

    def _start(self) -> None:
        awg = self._awg
        with self._talking("starting"):
            for output in self._outputs:
                output.state(1)
            awg.all_output_off(False)
            # The stock driver's own wait has no working timeout.
            awg.play(wait_for_running=False)
            deadline = time.monotonic() + (awg.timeout() or 10.0)
            while awg.run_state() != "Waiting for trigger":
                self._raise_queued_errors("starting")
                if time.monotonic() > deadline:
                    raise InstrumentError(self.name, f"{awg.name} did not start in time")
                time.sleep(0.01)
            awg.force_triggerA()
            self._raise_queued_errors("starting")

    def _stop(self) -> None:
        with self._talking("switching the outputs off"):
            try:
                self._switch_off()
            except (VisaError, OSError, EOFError, ValueError, KeyError):
                # The AWG goes on playing when its connection drops or is left in mid-message.
                self._reconnect()
                self._switch_off()

    def _switch_off(self) -> None:
        self._awg.stop()
        for output in self._outputs:
            output.state(0)
        if self._is_running():
            raise InstrumentError(self.name, f"{self._awg.name} did not switch its outputs off")

    def _reconnect(self) -> None:
        awg = self._awg
        timeout, backend = awg.timeout.cache.get(get_if_invalid=False), f"@{awg.visabackend}"
        with suppress(VisaError, OSError):
            awg.visa_handle.close()
        awg.set_address(self._address, backend)
        awg.set_terminator(awg.default_terminator)
        awg.timeout(timeout)

    def _is_running(self) -> bool:
        return self._awg.run_state() != "Stopped" or any(x.state() for x in self._outputs)
