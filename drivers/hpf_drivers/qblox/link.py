"""A Cluster with baseband modules, which drive external mixers and multipliers."""

from typing import Unpack

from qcodes.instrument import InstrumentBaseKWArgs

from ..errors import InputError
from ..preflight import Finding
from ..validators import Seconds
from . import settings
from .transport import Link, module_in

# A mixer's or a multiplier's null is tens of mV. More was left by other work, such as a bias.
_LARGEST_NULL = 0.1


class ClusterLink(Link):
    """The two QCMs and the QRM that the three Qblox roles share.

    Args:
        name: The link's name in the station.
        cluster: The name of the ``qblox_instruments.Cluster`` in the station.
        drive_slot: A QCM. Outputs 1-4 are q1_x, q1_y, q2_x and q2_y.
        loop_slot: A QCM. Outputs 1-4 are gain1, gain2, readout_i and readout_q.
            Marker 1 is the gate.
        readout_slot: A QRM. Inputs 1 and 2 are I and Q.
        invert_gate: Whether the loop's switch conducts while its control is low.
        own_flight: The Cluster's own time of flight, from an output to an input through the
            shortest cable. The windows open that much later, and the latency grows by it.
    """

    def __init__(
        self,
        name: str,
        cluster: str,
        drive_slot: int,
        loop_slot: int,
        readout_slot: int,
        invert_gate: bool = False,
        own_flight: Seconds = 0.0,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        if len({drive_slot, loop_slot, readout_slot}) < 3:
            raise InputError(f"{name}: the three slots must differ")
        drive, loop = (module_in(name, cluster, slot, "QCM") for slot in (drive_slot, loop_slot))
        qrm = module_in(name, cluster, readout_slot, "QRM")
        self._drive, self._loop, self._invert_gate = drive, loop, invert_gate
        outputs = {
            "q1": (drive.sequencers[0], "out0_1"),
            "q2": (drive.sequencers[1], "out2_3"),
            "q1 offset": (drive.sequencers[2], "out0_1"),
            "q2 offset": (drive.sequencers[3], "out2_3"),
            "gain": (loop.sequencers[0], "out0_1"),
            "readout": (loop.sequencers[1], "out2_3"),
            "readout offset": (loop.sequencers[2], "out2_3"),
        }
        super().__init__(name, cluster, [drive, loop, qrm], outputs, "in0_1", own_flight, **kwargs)

    def _wiring_findings(self) -> list[Finding]:
        findings = []
        for module in (self._drive, self._loop):
            offsets = settings.read(module, r"out\d_offset").values()
            findings.append(
                Finding.judged(
                    f"{module.full_name} output offsets",
                    ", ".join(f"{1e3 * offset:.1f}" for offset in offsets) + " mV, kept",
                    max(map(abs, offsets)) <= _LARGEST_NULL,
                    f"A null is under {_LARGEST_NULL:g} V. Set the outN_offset that is above it",
                )
            )
        return findings

    def _configure_wiring(self) -> None:
        settings.ensure(self._loop.marker0_inv_en, self._invert_gate)
        for sequencer in (*self._outputs.values(), *self._integrators):
            settings.apply(sequencer, settings.BASEBAND_SEQUENCER)

    def _open_markers(self) -> None:
        settings.ensure(self._outputs["readout"].marker_ovr_en, False)
