"""q1simulator executes a sample of the shots, and the simulated device supplies the statistics.

q1simulator takes its input as data fixed before the start, and runs tens of shots a second. So it
can neither close the loop through the device nor play a whole run.
"""

import io
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from q1simulator import Cluster
from qcodes.instrument import InstrumentBaseKWArgs

from hpf_drivers import Acquisition, InstrumentError, Sequence
from hpf_drivers.qblox import ClusterLink, CompiledCluster, limits
from hpf_drivers.qblox.compiler import OUTPUTS, Span, codes_of, ns
from hpf_drivers.qblox.q1asm import HEAD_START
from hpf_drivers.role import connected
from hpf_drivers.sequence import GATE

from ..adc import Adc
from ..device import SimulatedDevice

Means = Mapping[Span, NDArray[np.complex128]]
"""For each window (ns from the trigger), I + iQ in volts of each shot."""

_ADC = Adc(limits.QRM_RANGE, 12)
# q1simulator renders every nanosecond, and a real reset time would take a gigabyte.
_REPLAYED_RESET = 2e-6


class EmulatedCluster(Cluster):  # type: ignore[misc]
    """q1simulator's Cluster. ``modules`` gives QCM or QRM for each slot."""

    simulated = True

    def __init__(self, name: str, modules: Mapping[str, str]) -> None:
        # It warns of any vendor driver newer than itself, of which it uses only the enums.
        with redirect_stdout(io.StringIO()):
            super().__init__(name, {int(slot): kind for slot, kind in modules.items()}, (2, 0))
        self.config("max_render_time", 10**10)

    def close(self) -> None:
        # After a failed program its threads can wait for each other, and keep Python from exiting.
        if self.is_valid(self):
            self._event_distributor.abort()
        super().close()

    def snapshot_base(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Its thousands of parameters are placeholders."""
        return {"name": self.name, "__class__": "q1simulator.Cluster", "parameters": {}}


class EmulatedLink(ClusterLink):
    """Plays the compiled, quantised sequence on the simulated device.

    The first round of each loaded sequence is then replayed through q1simulator by the real
    transport, with the device's values as its input. Any difference fails the run. The tone is
    taken to arrive exactly when the digitizer's ``signal_delay`` says.
    """

    simulated = True

    def __init__(
        self,
        name: str,
        cluster: str,
        drive_slot: int,
        loop_slot: int,
        readout_slot: int,
        device: str = "device",
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._device = connected(name, device, SimulatedDevice)
        super().__init__(name, cluster, drive_slot, loop_slot, readout_slot, **kwargs)
        self._pending: CompiledCluster | None = None
        self._replayed: Sequence | None = None
        self._started = False
        self.shots_replayed = 0

    def arm(self, compiled: CompiledCluster) -> None:
        self._pending = compiled

    def start(self) -> None:
        if self._pending is None:
            super().start()
        self._started = True

    def stop(self) -> None:
        self._pending, self._started = None, False
        super().stop()

    @property
    def running(self) -> bool:
        return self._started or super().running

    def collect(self) -> Acquisition:
        compiled = self._pending
        if compiled is None or not self._started:
            return super().collect()
        sequence = compiled.played
        spans = [span for integrator in compiled.integrators for span in integrator.spans]
        windows = [slice(start // limits.GRID, stop // limits.GRID) for start, stop in spans]
        rows = self._device.respond(
            sequence,
            compiled.rounds * len(sequence.segments),
            sequence.sample_rate,
            range(max(window.stop for window in windows)),
            lambda volts: _ADC.measure(volts, windows),
        )
        means = dict(zip(spans, rows["means"].T, strict=True))
        if self._replayed is not sequence:
            first_round = {span: values[: len(sequence.segments)] for span, values in means.items()}
            brief = replace(sequence, reset_time=min(sequence.reset_time, _REPLAYED_RESET))
            self.replay(self.compiled(brief), first_round)
            self._replayed = sequence
        wanted = [means[ns(start), ns(stop)] for start, stop in sequence.windows]
        return Acquisition(np.column_stack(wanted), clipped=float(rows["clipped"].mean()))

    def replay(self, compiled: CompiledCluster, means: Means) -> dict[str, NDArray[np.int64]]:
        """Execute ``compiled`` in q1simulator, and hold it to ``compiled.played``.

        Returns the codes that each channel put out, a sample a nanosecond.
        """
        # The integrator sums whole codes.
        steps = {span: 1 / (limits.FEEDBACK_CODES_PER_VOLT * (span[1] - span[0])) for span in means}
        means = {span: np.round(means[span] / step) * step for span, step in steps.items()}
        integrators = list(zip(self._qrm.sequencers, compiled.integrators, strict=False))
        for sequencer, integrator in integrators:
            sums = np.column_stack([means[span] for span in integrator.spans]) * integrator.length
            whole = np.round(sums.ravel() * limits.FEEDBACK_CODES_PER_VOLT)
            sequencer.set_acquisition_mock_data([whole / limits.FEEDBACK_CODES_PER_VOLT], "shots")
        try:
            super().arm(compiled)
            super().start()
            returned = super().collect().means
            played = self._rendered()
            starts = [sequencer.rt_renderer.acq_times[0] for sequencer, _ in integrators]
        finally:
            super().stop()

        sequence = compiled.played
        sent = np.column_stack([means[ns(start), ns(stop)] for start, stop in sequence.windows])
        if not np.allclose(returned, sent, rtol=0, atol=1e-9):
            self._differs("the bins do not hold the values of their windows")
        planned, triggers = _planned(compiled, means)
        for (_, integrator), times in zip(integrators, starts, strict=True):
            if [t for t, _ in times] != [
                t + start + compiled.signal_delay for t in triggers for start, _ in integrator.spans
            ]:
                self._differs(f"the windows of {integrator.length} ns do not start on time")
        for channel, codes in planned.items():
            if len(codes) != len(played[channel]):
                self._differs(f"{channel} lasts {len(played[channel])} ns, not {len(codes)} ns")
            for at in np.flatnonzero(np.abs(played[channel] - codes) > (channel != GATE))[:1]:
                self._differs(
                    f"{channel} is code {played[channel][at]} at {at} ns, not {codes[at]}"
                )
        self.shots_replayed += len(triggers)
        return played

    def _rendered(self) -> dict[str, NDArray[np.int64]]:
        played = {}
        for name, (sequencer, _) in self._outputs.items():
            output = sequencer.get_output()
            for path, channel in zip("IQ", OUTPUTS[name], strict=True):
                played[channel] = np.rint(output[path].data / limits.VOLTS_PER_CODE).astype(
                    np.int32
                )
            if name == "readout":
                played[GATE] = np.zeros_like(played[channel])
                for time, level in output["M1"].points[2:-1:2] if "M1" in output else ():
                    played[GATE][time:] = level
        return played

    def _differs(self, how: str) -> None:
        raise InstrumentError(
            self._cluster.name, f"q1simulator does not play what was planned: {how}"
        )


def _planned(
    compiled: CompiledCluster, means: Means
) -> tuple[dict[str, NDArray[np.int64]], list[int]]:
    """The codes on each channel and the time of each trigger, from the sequence and the table."""
    sequence = compiled.played
    shots = sequence.segments * compiled.rounds
    lengths = [limits.GRID * segment.samples + ns(sequence.reset_time) for segment in shots]
    starts = np.cumsum([HEAD_START, *lengths]).tolist()
    channels = [channel for pair in OUTPUTS.values() for channel in pair]
    planned = {channel: np.zeros(starts[-1], np.int32) for channel in (*channels, GATE)}
    for shot, (segment, start) in enumerate(zip(shots, starts, strict=False)):
        for channel, volts in segment.waveforms.items():
            codes = np.repeat(volts if channel == GATE else codes_of(volts), limits.GRID)
            planned[channel][start : start + len(codes)] = codes
        for lookup in segment.lookups:
            span = ns(lookup.start - segment.trigger), ns(lookup.stop - segment.trigger)
            # Far less than one code, so that a value on an edge counts as on it.
            value = means[span][shot].real + 1e-14
            amplitudes = codes_of(lookup.amplitudes[np.searchsorted(lookup.edges, value, "right")])
            pulse = start + ns(lookup.pulse_start)
            for channel, code in zip(("q1_y", "q2_y"), amplitudes, strict=True):
                planned[channel][pulse : pulse + ns(lookup.pulse_length)] = code
    return planned, [start + ns(s.trigger) for s, start in zip(shots, starts, strict=False)]
