"""The `OPX` instrument, with the emulator in place of its connection."""

import cmath
from dataclasses import replace
from functools import lru_cache
from typing import Any, Unpack

from qcodes.instrument import InstrumentBaseKWArgs

from hpf_drivers import Finite, Hertz, Seconds, Segment, Sequence, add_setting, connected
from hpf_drivers.opx import OPX
from hpf_drivers.opx.plan import LEAD

from ..device import SimulatedDevice
from .cables import Cabling, playback_of
from .configuration import Configuration
from .interpreter import Run
from .server import Manager, Streams


class EmulatedOPX(OPX):
    """An `OPX` whose programs are executed on the simulated device. It opens no connection.

    Each oscillator is where the configuration says. The driver is the real one, and the emulator
    sees only the program and the configuration that it sends.

    Args:
        name: The instrument's name in the station.
        q1_resonance: Qubit 1 lies its ``detuning`` above this.
        q2_resonance: The same for qubit 2.
        device: The name of the `SimulatedDevice`.
        outputs: As for `OPX`. The cables are on 1 to 6, in the default order.
        inputs: As for `OPX`. I is on 1, and Q on 2.
        own_flight: As for `OPX`. The true one is the parameter ``true_flight``.
    """

    simulated = True

    def __init__(
        self,
        name: str,
        q1_resonance: Hertz,
        q2_resonance: Hertz,
        device: str = "device",
        outputs: dict[str, list[int]] | None = None,
        inputs: list[int] | None = None,
        own_flight: Seconds = 180e-9,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._device = connected(name, device, SimulatedDevice)
        self._device.heterodyne = True
        self._resonances = q1_resonance, q2_resonance
        self._labels: Sequence | None = None
        ports: dict[str, Any] = {"outputs": outputs, "inputs": inputs}
        super().__init__(name, "emulator", own_flight=own_flight, **ports, **kwargs)
        self.true_flight = add_setting(
            self, "true_flight", 180e-9, "s", Finite(0, 1e-6), "The box's own, rounded to 4 ns."
        )
        self.processing_time = add_setting(
            self,
            "processing_time",
            92e-9,
            "s",
            Finite(0, 1e-5),
            "From the end of a demodulation to its result.",
        )

    def _connect(self, host: str, port: int | None, cluster_name: str | None) -> Manager:
        return Manager(self._play, lambda: round(self.processing_time() * 1e9))

    def arm(self, sequence: Sequence, rounds: int | None) -> None:
        """As for `OPX`. The labels of ``sequence`` tell `true_state` where to probe."""
        super().arm(sequence, rounds)
        self._labels = sequence

    def _play(self, run: Run, configuration: Configuration) -> tuple[Streams, list[str]]:
        device = self._device
        mixers = [(cmath.exp(-1j * x.skew()), 1j * x.y_gain()) for x in device.qubits]
        cabling = Cabling(4 * round(self.true_flight() / 4e-9), (*mixers, (1, 1j)))
        playback = playback_of(run, configuration, cabling)
        *carriers, tone = playback.frequencies
        for qubit, carrier, resonance in zip(
            device.qubits, carriers, self._resonances, strict=True
        ):
            qubit.carrier_shift = carrier - resonance
        device.tone_frequency(tone)
        sequence = _labelled(playback.sequence, self._labels, (playback.lead + LEAD) / 1e9)
        errors = [f"analog output overflow on output {x}" for x in sorted(playback.overflows)]
        return playback.results(device, sequence), errors


@lru_cache(maxsize=2)
def _labelled(played: Sequence, labels: Sequence | None, later: float) -> Sequence:
    """``played``, with the marks of ``labels`` put ``later`` seconds later."""
    if labels is None or len(labels.segments) != len(played.segments):
        return played

    def marked(segment: Segment, source: Segment) -> Segment:
        start, herald = source.tomography_start, source.heralded_at
        return replace(
            segment,
            tomography_start=None if start is None else start + later,
            tomography_frame=source.tomography_frame,
            preparation_start=source.preparation_start + later,
            heralded_at=None if herald is None else herald + later,
        )

    return replace(played, segments=tuple(map(marked, played.segments, labels.segments)))
