"""What an arbitrary waveform generator promises."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Unpack

from qcodes.instrument import Instrument, InstrumentBaseKWArgs, InstrumentChannel
from qcodes.parameters import Parameter

from .errors import InputError, InstrumentError, LimitError
from .role import Role, Usage, connected
from .sequence import ANALOG_CHANNELS, DRIVE_CHANNELS, GAIN_CHANNELS, READOUT_CHANNELS, Sequence
from .validators import Finite
from .virtual import add_setting


@dataclass(frozen=True)
class AwgLimits:
    """Fixed limits of a generator. The driver itself pads segments to the hardware's lengths."""

    sample_rate: float
    output_range: float
    max_segments: int
    max_samples: int
    """Per channel, over all segments."""
    granularity: int = 1
    min_samples: int = 1

    def padded(self, samples: int) -> int:
        return math.ceil(max(samples, self.min_samples) / self.granularity) * self.granularity


class AwgPort(InstrumentChannel):
    """The outputs that serve one purpose: a qubit's drive, the readout tone or the loop gains."""

    def __init__(self, parent: "AWG", name: str, channels: tuple[str, ...]) -> None:
        super().__init__(parent, name)
        self.channels = channels
        top = parent.limits.output_range
        vals = Finite(0, top, nonzero="nothing could be played")
        self.voltage_limit = add_setting(
            self, "voltage_limit", top, "V", vals, "A sequence that peaks above this is refused."
        )


class DrivePort(AwgPort):
    """One qubit's drive."""

    def __init__(self, parent: "AWG", name: str, channels: tuple[str, ...]) -> None:
        super().__init__(parent, name, channels)
        self.frequency_shift: Parameter = self.add_parameter(
            "frequency_shift",
            unit="Hz",
            set_cmd=partial(parent._shift_carrier, name),
            initial_cache_value=0.0,
            vals=Finite(-50e6, 50e6),
            docstring="How far calibration has moved the carrier from the station file's value.",
        )


class AWG(Role):
    """Plays a sequence from its first segment, round and round, and triggers the digitizer.

    Args:
        sources: For ``q1`` and ``q2``, the name of the microwave source that makes the carrier.
            The analog loop turns a qubit about the carrier's y axis, so a detuning has to be
            removed at the source and not in the waveforms.
    """

    def __init__(
        self,
        name: str,
        limits: AwgLimits,
        sources: Mapping[str, str] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self.sources = dict(sources or {})
        if not set(self.sources) <= {"q1", "q2"}:
            raise InputError(f"{name}: sources takes the keys q1 and q2, not {list(self.sources)}")
        for source in self.sources.values():
            if "frequency" not in connected(name, source, Instrument).parameters:
                raise InputError(f"{name}: the source {source} has no frequency parameter")
        super().__init__(name, **kwargs)
        self.limits = limits
        self.sample_rate = self._declare("sample_rate", limits.sample_rate, "S/s", "Of sequences.")
        self._declare("output_range", limits.output_range, "V", "Largest peak voltage.")
        self._declare("granularity", limits.granularity, "", "Segments are padded to a multiple.")
        self._declare("max_segments", limits.max_segments, "", "In one sequence.")
        self._declare("max_samples", limits.max_samples, "", "Waveform memory of a channel.")
        self.running: Parameter = self.add_parameter(
            "running", get_cmd=self._is_running, docstring="Whether any output is live."
        )
        self.q1 = DrivePort(self, "q1", DRIVE_CHANNELS[0])
        self.q2 = DrivePort(self, "q2", DRIVE_CHANNELS[1])
        self.readout = AwgPort(self, "readout", READOUT_CHANNELS)
        self.gain = AwgPort(self, "gain", GAIN_CHANNELS)
        self._ports = (self.q1, self.q2, self.readout, self.gain)
        for port in self._ports:
            self.add_submodule(port.short_name, port)

    def voltage_limit(self, channel: str) -> float:
        return next(float(p.voltage_limit()) for p in self._ports if channel in p.channels)

    def usage(self, sequence: Sequence) -> list[Usage]:
        samples = sum(self.limits.padded(segment.samples) for segment in sequence.segments)
        peaks = {channel: sequence.peak(channel) for channel in ANALOG_CHANNELS}
        for lookup in (lookup for segment in sequence.segments for lookup in segment.lookups):
            for (_, y), amplitudes in zip(DRIVE_CHANNELS, lookup.amplitudes.T, strict=True):
                peaks[y] = max(peaks[y], float(abs(amplitudes).max()))
        return [
            Usage("the number of segments", len(sequence.segments), self.limits.max_segments),
            Usage("waveform memory", samples, self.limits.max_samples, "samples"),
            *(
                Usage(f"the voltage on {channel}", peak, self.voltage_limit(channel), "V")
                for channel, peak in peaks.items()
            ),
        ]

    def check(self, sequence: Sequence) -> None:
        if not math.isclose(sequence.sample_rate, self.limits.sample_rate):
            raise LimitError(
                f"{self.name}: the sequence has a sample rate of {sequence.sample_rate:g} S/s, "
                f"but the instrument plays {self.limits.sample_rate:g} S/s"
            )
        for segment in sequence.segments:
            self._require_on_grid("the trigger", segment.trigger, 1 / self.limits.sample_rate)
        super().check(sequence)

    def start(self) -> None:
        """Switch the outputs on and play from the first segment until `stop`."""
        self._loaded()
        self._start()

    def _release(self) -> None:
        """Also put the sources back, so that a stored shift is never added to an earlier one."""
        super()._release()
        self.q1.frequency_shift(0.0)
        self.q2.frequency_shift(0.0)

    def _start(self) -> None:
        raise NotImplementedError

    def _is_running(self) -> bool:
        raise NotImplementedError

    def _shift_carrier(self, qubit: str, shift: float) -> None:
        step = shift - self.submodules[qubit].frequency_shift.cache.get()
        if step == 0:
            return
        if qubit not in self.sources:
            raise InstrumentError(
                self.name,
                f"the {qubit} carrier must move by {step:+.0f} Hz, but no microwave source is "
                f"named for it. Retune it by hand, or add 'sources: {{{qubit}: NAME}}' to init",
            )
        frequency = Instrument.find_instrument(self.sources[qubit]).parameters["frequency"]
        frequency(frequency() + step)
