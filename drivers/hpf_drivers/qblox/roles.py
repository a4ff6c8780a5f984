"""The three roles on one Qblox Cluster."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Unpack

from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.parameters import Parameter

from ..awg import AWG, AwgLimits
from ..controller import ControllerLimits, FeedbackController
from ..digitizer import Acquisition, Digitizer, DigitizerLimits
from ..errors import LimitError, located
from ..role import Usage, connected
from ..sequence import Sequence
from ..table import FeedbackKind
from ..validators import Finite
from . import limits
from .compiler import ns, require_latency
from .link import ClusterLink

_SAMPLE_RATE = 1e9 / limits.GRID
# One of the QRM's sequencers reads out, and two store the slices before the first window.
_FEEDBACK_LENGTHS = limits.QRM_SEQUENCERS - 3
# A table entry takes four instructions; the rest of the memory is for the segments.
_TABLE_ENTRIES = 2048


class QbloxAWG(AWG):
    """The pulses, the tone and the multipliers' gains, on two QCMs."""

    def __init__(
        self,
        name: str,
        link: str,
        sources: Mapping[str, str] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._link = connected(name, link, ClusterLink)
        # Flat stretches cost no waveform memory, so the programs set the real limits.
        declared = AwgLimits(_SAMPLE_RATE, limits.QCM_RANGE, max_segments=1024, max_samples=1 << 23)
        super().__init__(name, declared, sources, **kwargs)

    def get_idn(self) -> dict[str, str | None]:
        return self._link.get_idn()

    def usage(self, sequence: Sequence) -> list[Usage]:
        with located(self.name, LimitError):
            return [*super().usage(sequence), *self._link.compiled(sequence).usage()]

    def _load(self, sequence: Sequence) -> None:
        """Programs hold their number of shots, so they are uploaded when the digitizer starts."""
        self._link.stop()

    def _start(self) -> None:
        self._link.start()

    def _stop(self) -> None:
        self._link.stop()

    def _is_running(self) -> bool:
        return self._link.running


class QbloxDigitizer(Digitizer):
    """Binned acquisition on a QRM: window means, and no raw records."""

    def __init__(self, name: str, link: str, **kwargs: Unpack[InstrumentBaseKWArgs]) -> None:
        self._link = connected(name, link, ClusterLink)
        declared = DigitizerLimits(
            _SAMPLE_RATE,
            limits.QRM_RANGE,
            bits=12,
            max_record_length=500e-6,
            min_spacing=limits.ACQUISITION_SPACING * 1e-9,
            has_records=False,
        )
        super().__init__(name, declared, **kwargs)
        self.signal_delay: Parameter = self.add_parameter(
            "signal_delay",
            unit="s",
            get_cmd=lambda: self._link.signal_delay,
            set_cmd=self._set_signal_delay,
            vals=Finite(0, 1e-5),
            docstring="The tone's time of flight. The controller's latency must include it.",
        )
        self.signal_delay.get()

    def _set_signal_delay(self, delay: float) -> None:
        self._require_on_grid("signal_delay", delay, 1 / _SAMPLE_RATE)
        self._link.signal_delay = delay

    def get_idn(self) -> dict[str, str | None]:
        return self._link.get_idn()

    def max_shots(self, sequence: Sequence, records: bool = False) -> int:
        segments = len(sequence.segments)
        return limits.BINS // (self._link.compiled(sequence).bins_a_shot * segments) * segments

    def _load(self, sequence: Sequence) -> None:
        """See `QbloxAWG`."""

    def _acquire(
        self, sequence: Sequence, shots: int, records: bool, start: Callable[[], None]
    ) -> Acquisition:
        self._link.arm(self._link.compiled(sequence, -(-shots // len(sequence.segments))))
        start()
        acquisition = self._link.collect()
        return replace(acquisition, means=acquisition.means[:shots])

    def _stop(self) -> None:
        self._link.stop()


class QbloxController(FeedbackController):
    """Look-ups in the drive sequencers, and gain curves on analog multipliers."""

    def __init__(self, name: str, link: str, **kwargs: Unpack[InstrumentBaseKWArgs]) -> None:
        self._link = connected(name, link, ClusterLink)
        declared = ControllerLimits(
            frozenset({"continuous", "lookup"}),
            latency=limits.LATENCY / 1e9,
            output_range=limits.QCM_RANGE,
            output_bits=16,
            max_windows=32,
            max_bins=limits.MAX_BINS,
            max_entries=_TABLE_ENTRIES,
            max_window_lengths=_FEEDBACK_LENGTHS,
            min_window=limits.ACQUISITION_SPACING / 1e9,
        )
        super().__init__(name, declared, **kwargs)

    def get_idn(self) -> dict[str, str | None]:
        return self._link.get_idn()

    def require(self, kinds: frozenset[FeedbackKind]) -> None:
        super().require(kinds)
        if "lookup" in kinds:
            with located(self.name, LimitError):
                require_latency(ns(self.limits.latency), ns(self._link.signal_delay))

    def _load(self, sequence: Sequence) -> None:
        """The table is part of the drive sequencers' programs."""

    def _stop(self) -> None:
        self._link.stop()
