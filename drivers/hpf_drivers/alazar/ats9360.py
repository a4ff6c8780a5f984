"""The digitizer role on QCoDeS' stock AlazarTech driver.

Checked against that driver and hpf-lab's emulated API. It has never met a card.
"""

import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.instrument_drivers.AlazarTech.ATS import AcquisitionInterface

from ..digitizer import Acquisition, Digitizer, DigitizerLimits
from ..errors import HpfError, InputError, InstrumentError
from ..role import Usage, connected
from ..sequence import Sequence
from ..validators import Finite, SampleRate
from ..virtual import add_setting
from .card import MIDSCALE, PADDING_BITS, ATS9360Card

_RANGE = 0.4
_TOP_CODE = 4095
_BUFFER_BYTES = 8_000_000
_BYTES_A_SAMPLE = 4
_TRIGGER_RANGE = 2.5
_CAUSES = {
    "ApiWaitTimeout": "timed out with no trigger. Check the cable from the AWG's trigger marker, "
    "and trigger_level",
    "ApiBufferOverflow": "buffer overflow: the card filled its memory faster than the PC emptied "
    "it. Raise the reset time, or lower the sample rate",
}


class _Collector(AcquisitionInterface[Acquisition]):
    """Reduces each buffer as it comes. Samples alternate between channel A (I) and B (Q)."""

    def __init__(
        self,
        start: Callable[[], None],
        shots: int,
        record_samples: int,
        windows: list[slice],
        carrier: NDArray[np.complex64] | None,
        records: bool,
    ) -> None:
        self._start, self._windows, self._carrier = start, windows, carrier
        self._record_samples, self._done, self._clipped = record_samples, 0, 0
        self._means = np.empty((shots, len(windows)), complex)
        self._records = np.empty((shots, windows[-1].stop), np.complex64) if records else None

    def pre_acquire(self) -> None:
        self._start()

    def handle_buffer(self, buffer: NDArray[Any], buffer_number: int | None = None) -> None:
        words = buffer.reshape(-1, self._record_samples, 2)
        codes = words[: len(self._means) - self._done, : self._windows[-1].stop] >> PADDING_BITS
        if codes.min() == 0 or codes.max() == _TOP_CODE:
            self._clipped += int(np.count_nonzero((codes == 0) | (codes == _TOP_CODE)))
        volts = (codes - np.float32(MIDSCALE)).view(np.complex64)[..., 0]
        volts *= np.float32(_RANGE / MIDSCALE) if self._carrier is None else self._carrier
        rows = slice(self._done, self._done + len(volts))
        for column, window in enumerate(self._windows):
            self._means[rows, column] = volts[:, window].mean(axis=1)
        if self._records is not None:
            self._records[rows] = volts
        self._done = rows.stop

    def post_acquire(self) -> Acquisition:
        samples = 2 * len(self._means) * self._windows[-1].stop
        return Acquisition(self._means, self._records, self._clipped / samples)


class ATS9360(Digitizer):
    """Records I on channel A and Q on channel B, after each rising edge on TRIG IN.

    Args:
        card: The name of the `ATS9360Card` in the station.
        sample_rate: One of the card's internal rates.
    """

    def __init__(
        self,
        name: str,
        card: str,
        sample_rate: SampleRate = 200e6,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._card = connected(name, card, ATS9360Card)
        rates = [x for x in self._card.sample_rate.val_mapping or () if isinstance(x, int)]
        if sample_rate not in rates:
            listed = ", ".join(f"{rate / 1e6:g}" for rate in rates if rate >= 1e8)
            raise InputError(f"{name}: sample_rate must be one of the card's ({listed} MS/s)")
        longest = _BUFFER_BYTES / _BYTES_A_SAMPLE / sample_rate / 2
        super().__init__(name, DigitizerLimits(sample_rate, _RANGE, 12, longest), **kwargs)
        self.trigger_level = add_setting(
            self, "trigger_level", 0.5, "V", Finite(-_TRIGGER_RANGE, _TRIGGER_RANGE), "On TRIG IN."
        )
        self.signal_delay = add_setting(
            self,
            "signal_delay",
            0.0,
            "s",
            Finite(0, 1e-5),
            "How long after the trigger the tone comes.",
        )
        self.intermediate_frequency = add_setting(
            self,
            "intermediate_frequency",
            0.0,
            "Hz",
            Finite(-sample_rate / 2, sample_rate / 2),
            "Of I+iQ.",
        )
        self.timeout = add_setting(
            self, "timeout", 5.0, "s", Finite(0.01, 600), "On top of a buffer's time."
        )

    def get_idn(self) -> dict[str, str | None]:
        identity = self._card.get_idn()
        return {key: str(identity[key]) for key in ("vendor", "model", "serial", "firmware")}

    def _record_samples(self, sequence: Sequence) -> int:
        return max(128 * math.ceil(self.window_samples(sequence)[-1].stop / 128), 256)

    def usage(self, sequence: Sequence) -> list[Usage]:
        record = self._record_samples(sequence) / self.limits.sample_rate + self.signal_delay()
        after_trigger = min(s.samples / sequence.sample_rate - s.trigger for s in sequence.segments)
        return [
            *super().usage(sequence),
            Usage(
                "the padded record, before the next shot",
                record,
                after_trigger + sequence.reset_time,
                "s",
            ),
        ]

    def check(self, sequence: Sequence) -> None:
        self._require_on_grid("signal_delay", self.signal_delay(), 8 / self.limits.sample_rate)
        super().check(sequence)

    def _load(self, sequence: Sequence) -> None:
        card = self._card
        try:
            with card.syncing():
                if card.clock_source() == "INTERNAL_CLOCK":
                    card.sample_rate(int(self.limits.sample_rate))
                card.trigger_operation("TRIG_ENGINE_OP_J")
                card.trigger_source1("EXTERNAL")
                card.trigger_source2("DISABLE")
                card.trigger_slope1("TRIG_SLOPE_POSITIVE")
                card.external_trigger_range("ETR_2V5")
                card.trigger_level1(round(128 + 127 * self.trigger_level() / _TRIGGER_RANGE))
                card.trigger_delay(round(self.signal_delay() * self.limits.sample_rate))
                # Any other value makes the card trigger itself, and pass noise off as data.
                card.timeout_ticks(0)
        except RuntimeError as error:
            raise InstrumentError(
                self.name, f"{card.name} refused its settings: {error}"
            ) from error
        if card.get_sample_rate() != self.limits.sample_rate:
            raise InstrumentError(
                self.name,
                f"{card.name} samples at {card.get_sample_rate():g} S/s, not at the "
                f"{self.limits.sample_rate:g} S/s of sample_rate",
            )

    def _carrier(self, sequence: Sequence) -> NDArray[np.complex64] | None:
        frequency = self.intermediate_frequency()
        if not frequency:
            return None
        times = np.arange(self.window_samples(sequence)[-1].stop) / self.limits.sample_rate
        return np.asarray(
            np.exp(-1j * math.tau * frequency * times) * _RANGE / MIDSCALE, np.complex64
        )

    def _acquire(
        self, sequence: Sequence, shots: int, records: bool, start: Callable[[], None]
    ) -> Acquisition:
        samples = self._record_samples(sequence)
        buffers = math.ceil(shots / (_BUFFER_BYTES // (samples * _BYTES_A_SAMPLE)))
        per_buffer = math.ceil(shots / buffers)
        windows = self.window_samples(sequence)
        collector = _Collector(start, shots, samples, windows, self._carrier(sequence), records)
        try:
            return self._card.acquire(
                mode="NPT",
                samples_per_record=samples,
                records_per_buffer=per_buffer,
                buffers_per_acquisition=buffers,
                allocated_buffers=min(buffers, 4),
                channel_selection="AB",
                interleave_samples="ENABLED",
                buffer_timeout=round(1e3 * (self.timeout() + 2 * per_buffer * sequence.shot_time)),
                acquisition_controller=collector,  # type: ignore[arg-type]
            )
        except HpfError:
            raise
        except RuntimeError as error:
            cause = next((text for code, text in _CAUSES.items() if code in str(error)), error)
            raise InstrumentError(self.name, f"{self._card.name}: {cause}") from error

    def _stop(self) -> None:
        # The stock driver aborts the capture itself, but keeps its buffers after an error.
        self._card.clear_buffers()
