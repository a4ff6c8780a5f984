"""Transport: compiled programs to a Cluster, and its bins back, through the vendor's driver.

Checked against q1simulator and the vendor's dummy Cluster. It has never met an instrument.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import Instrument, InstrumentBaseKWArgs

from ..digitizer import Acquisition
from ..errors import HpfError, InputError, InstrumentError
from ..role import connected
from ..sequence import Sequence
from ..validators import Finite
from ..virtual import add_setting
from .compiler import FEEDBACK_ID, CompiledCluster, Span, compile_cluster, ns
from .limits import QRM_SEQUENCERS

_LOWEST_INPUT_GAIN = -6
_CLIPPED = "ACQ_INTEGRATOR_OUT_OF_RANGE"


# The three roles ask for the same programs.
_compile_once = lru_cache(maxsize=4)(compile_cluster)


class ClusterLink(Instrument):
    """The two QCMs and the QRM that the three Qblox roles share.

    Args:
        cluster: The name of the ``qblox_instruments.Cluster`` in the station.
        drive_slot: A QCM. Outputs 1-4 are q1_x, q1_y, q2_x and q2_y.
        loop_slot: A QCM. Outputs 1-4 are gain1, gain2, readout_i and readout_q.
            Marker 1 is the gate.
        readout_slot: A QRM. Inputs 1 and 2 are I and Q.
    """

    def __init__(
        self,
        name: str,
        cluster: str,
        drive_slot: int,
        loop_slot: int,
        readout_slot: int,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._cluster: Any = connected(name, cluster, Instrument)
        if len({drive_slot, loop_slot, readout_slot}) < 3:
            raise InputError(f"{name}: the three slots must differ")
        drive, loop = (self._module(name, slot, "qcm") for slot in (drive_slot, loop_slot))
        self._qcms, self._qrm = (drive, loop), self._module(name, readout_slot, "qrm")
        super().__init__(name, **kwargs)
        self.timeout = add_setting(
            self,
            "timeout",
            20.0,
            "s",
            Finite(0.01, 3600),
            "On top of the time that the shots should take.",
        )
        self._outputs = {
            "q1": (drive.sequencers[0], "out0_1"),
            "q2": (drive.sequencers[1], "out2_3"),
            "gain": (loop.sequencers[0], "out0_1"),
            "readout": (loop.sequencers[1], "out2_3"),
        }
        self._armed: CompiledCluster | None = None
        self._uploaded: CompiledCluster | None = None
        self._running = False
        self.signal_delay = 0.0

    def compiled(self, sequence: Sequence, rounds: int = 1) -> CompiledCluster:
        return _compile_once(sequence, rounds, self.signal_delay)

    @property
    def running(self) -> bool:
        return self._running

    def _module(self, name: str, slot: int, kind: str) -> Any:
        module = self._cluster.submodules.get(f"module{slot}")
        if (
            not (module and module.present() and getattr(module, f"is_{kind}_type"))
            or module.is_rf_type
        ):
            raise InputError(
                f"{name}: slot {slot} of {self._cluster.name} holds no baseband {kind.upper()}"
            )
        return module

    def get_idn(self) -> dict[str, str | None]:
        with self._talking("identifying"):
            identity = self._cluster.get_idn()
        keys = {"vendor": "manufacturer", "model": "model", "serial": "serial_number"}
        return {key: identity.get(key) or identity.get(other) for key, other in keys.items()}

    @contextmanager
    def _talking(self, doing: str) -> Iterator[None]:
        try:
            yield
        except HpfError:
            raise
        # The vendor's driver raises plain exceptions of many types.
        except Exception as error:
            raise InstrumentError(self._cluster.name, f"failed while {doing}: {error}") from error

    def _sequencers(self, compiled: CompiledCluster) -> dict[str, Any]:
        integrators = self._qrm.sequencers[: len(compiled.integrators)]
        return {name: sequencer for name, (sequencer, _) in self._outputs.items()} | {
            f"integrator {number}": sequencer for number, sequencer in enumerate(integrators)
        }

    def arm(self, compiled: CompiledCluster) -> None:
        """Upload, unless these programs are there already, and clear the bins."""
        with self._talking("uploading"):
            if self._uploaded is not compiled:
                self._uploaded = None
                self._upload(compiled)
                self._uploaded = compiled
            for sequencer in self._qrm.sequencers[: len(compiled.integrators)]:
                sequencer.delete_acquisition_data(all=True)
        self._armed = compiled

    def _upload(self, compiled: CompiledCluster) -> None:
        for module in (*self._qcms, self._qrm):
            module.disconnect_outputs()
            # One left over from other work would hold up wait_sync for ever.
            for sequencer in module.sequencers:
                sequencer.sync_en(False)
        self._qrm.disconnect_inputs()
        self._qrm.in0_gain(_LOWEST_INPUT_GAIN)
        self._qrm.in1_gain(_LOWEST_INPUT_GAIN)
        for name, (sequencer, _) in self._outputs.items():
            sequencer.mod_en_awg(False)
            for path in range(2):
                sequencer.parameters[f"gain_awg_path{path}"](1.0)
                sequencer.parameters[f"offset_awg_path{path}"](0.0)
            sequencer.sequence(compiled.outputs[name].to_sequence())
        for sequencer, integrator in zip(self._qrm.sequencers, compiled.integrators, strict=False):
            sequencer.connect_sequencer("in0_1")
            sequencer.demod_en_acq(False)
            sequencer.integration_length_acq(integrator.length)
            sequencer.sequence(integrator.program.to_sequence())
        self._cluster.clear_router()
        self._cluster.set_cmm_route([FEEDBACK_ID], [self._outputs[q][0] for q in ("q1", "q2")])

    def start(self) -> None:
        if self._armed is None:
            raise InstrumentError(self.name, "the digitizer must be armed before the AWG starts")
        self._running = True
        with self._talking("starting"):
            for sequencer, outputs in self._outputs.values():
                sequencer.connect_sequencer(outputs)
                sequencer.marker_ovr_en(False)
            sequencers = self._sequencers(self._armed).values()
            for sequencer in sequencers:
                sequencer.sync_en(True)
            for sequencer in sequencers:
                sequencer.arm_sequencer()
            for sequencer in sequencers:
                sequencer.start_sequencer()

    def collect(self) -> Acquisition:
        """Wait for the programs to end. Returns the means of the sequence's windows."""
        compiled = self._armed
        if compiled is None or not self._running:
            raise InstrumentError(self.name, "timed out with no trigger: the AWG is not running")
        with self._talking("acquiring"):
            clipped = self._wait(compiled)
            means = self._bins(compiled)
        windows = [means[ns(start), ns(stop)] for start, stop in compiled.played.windows]
        return Acquisition(np.column_stack(windows), clipped=float(clipped))

    def _wait(self, compiled: CompiledCluster) -> bool:
        """Returns whether the input went out of range."""
        sequence, clipped = compiled.played, False
        expected = compiled.rounds * len(sequence.segments) * sequence.shot_time
        deadline = time.monotonic() + 1.5 * expected + self.timeout()
        waiting = self._sequencers(compiled)
        while waiting:
            for name, sequencer in list(waiting.items()):
                status = sequencer.get_sequencer_status()
                flags = [flag.name for flag in (*status.warn_flags, *status.err_flags)]
                clipped |= any(flag.startswith(_CLIPPED) for flag in flags)
                errors = [x.name for x in status.err_flags if not x.name.startswith(_CLIPPED)]
                if errors:
                    cause = f"the {name} sequencer reports {', '.join(sorted(errors))}"
                    raise InstrumentError(self._cluster.name, cause)
                if status.state.name == "STOPPED":
                    del waiting[name]
            if waiting and time.monotonic() > deadline:
                raise InstrumentError(
                    self._cluster.name, f"timed out waiting for {', '.join(waiting)}"
                )
            time.sleep(0.005)
        return clipped

    def _bins(self, compiled: CompiledCluster) -> dict[Span, NDArray[np.complex128]]:
        means: dict[Span, NDArray[np.complex128]] = {}
        for sequencer, integrator in zip(self._qrm.sequencers, compiled.integrators, strict=False):
            sequencer.get_acquisition_status(timeout=1)
            bins = sequencer.get_acquisitions()["shots"]["acquisition"]["bins"]
            if np.any(np.asarray(bins["avg_cnt"]) != 1):
                raise InstrumentError(self._cluster.name, "some bins were not filled exactly once")
            sums = np.asarray(bins["integration"]["path0"]) + 1j * np.asarray(
                bins["integration"]["path1"]
            )
            columns = sums.reshape(-1, len(integrator.spans)).T / integrator.length
            means |= dict(zip(integrator.spans, columns, strict=True))
        return means

    def stop(self) -> None:
        """A stopped sequencer holds its last level, so the outputs are disconnected too."""
        self._armed = None
        if not self._running:
            return
        with self._talking("switching the outputs off"):
            outputs = [sequencer for sequencer, _ in self._outputs.values()]
            for sequencer in (*outputs, *self._qrm.sequencers[:QRM_SEQUENCERS]):
                sequencer.stop_sequencer()
            for sequencer in outputs:
                sequencer.marker_ovr_value(0)
                sequencer.marker_ovr_en(True)
            for module in self._qcms:
                module.disconnect_outputs()
        self._running = False
