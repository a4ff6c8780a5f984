"""The shots of an entanglement run, as they are stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from hpf_drivers import FeedbackTable, InputError

from ..calibration import Calibration
from ..files.table_json import table_from_json
from ..files.versioned import Stored, parse_versioned
from ..model.operators import Floats
from ..storage import StoredRun, Variable

Singles = NDArray[np.float32]
Method = Literal["median", "filter", "none"]
VERSION = 1


class Selection(Stored):
    """How to post-select. ``window`` is when the median's integral ends; None is with the tone."""

    method: Method = "median"
    keep: float = 0.5
    window: float | None = None


class PredictedCurve(Stored):
    time: list[float]
    fidelity: list[float]
    concurrence: list[float]
    final_error: float
    """Of the last fidelity, from the calibration's errors and the trajectories."""


class Timing(Stored):
    """One shot, as corner points (times, then volts) of each channel and spans of time."""

    channels: dict[str, tuple[list[float], list[float]]]
    windows: list[tuple[float, float]]
    feedback_pulses: list[tuple[float, float]]


class RunRecord(Stored):
    """What an entanglement run was asked to do, beside its table and calibration.

    Attributes:
        slices: The spans, from the start of the table, whose ΔV is stored for each shot.
        coarsening_loss: The fidelity that fitting the table to the controller is predicted to cost.
        gain_scale: What the stored table's gains and angles have been multiplied by.
        caveats: How the calibration differed from the station at the time of the run.
    """

    version: int = VERSION
    shots: int
    block: int
    slices: list[tuple[float, float]]
    selection: Selection
    coarsening_loss: float
    prediction: PredictedCurve
    timing: Timing
    gain_scale: float = 1.0
    caveats: list[str] = []

    def label(self, table: FeedbackTable) -> str:
        """The protocol's name, which tells a control from the real run."""
        return table.protocol + (f" x {self.gain_scale:g}" if self.gain_scale != 1 else "")

    def variables(self, filtered: bool) -> list[Variable]:
        labels = {
            "setting": ("Tomography setting", ""),
            "readout_i": ("Tomography readout I", "V"),
            "readout_q": ("Tomography readout Q", "V"),
            "delta_v": ("ΔV over the measurement, in units of X", ""),
        }
        for name, (start, stop) in zip(self.slice_names, self.slices, strict=True):
            labels[name] = (f"ΔV from {start * 1e9:.6g} to {stop * 1e9:.6g} ns", "")
        if filtered:
            labels["filter_fidelity"] = ("Fidelity by the quantum filter", "")
        measured = [Variable(name, *label, "shot", self.shots) for name, label in labels.items()]
        return [SHOT, *measured, *([mask(self.shots)] if self.selection.method != "none" else [])]

    @property
    def slice_names(self) -> list[str]:
        return [f"delta_v_{number:02d}" for number in range(1, len(self.slices) + 1)]

    def shares(self, count: int | None = None) -> Floats:
        """The weight of each of the first ``count`` slices in their mean."""
        lengths = np.diff(self.slices[:count])[:, 0]
        return np.asarray(lengths / lengths.sum())


SHOT = Variable("shot", "Shot")


def mask(shots: int) -> Variable:
    return Variable("kept", "Kept by post-selection", "", "shot", shots)


@dataclass(frozen=True, eq=False)
class ShotsRun:
    """A stored entanglement run, with all that its analysis needs."""

    stored: StoredRun
    record: RunRecord
    table: FeedbackTable
    calibration: Calibration

    @classmethod
    def of(cls, stored: StoredRun) -> Self:
        """``stored`` may also be an analysis or the raw records of the run."""
        if stored.kind in ("analysis", "records"):
            stored = stored.other(stored.metadata["source"])
        if stored.kind != "entanglement":
            raise InputError(
                f"run {stored.run_id} is a {stored.kind} run, not an entanglement run. "
                "See hpf-lab runs"
            )
        return cls(
            stored,
            parse_versioned(stored.metadata["record"], RunRecord, VERSION),
            table_from_json(stored.metadata["table"]),
            Calibration.from_json(stored.metadata["calibration"]),
        )

    def slice_blocks(self, count: int | None = None) -> Iterator[Singles]:
        """Blocks of shape (shots, slices), of the first ``count`` slices."""
        columns = (self.stored.blocks(name) for name in self.record.slice_names[:count])
        return (np.column_stack(block) for block in zip(*columns, strict=False))

    def delta_v(self, window: float | None) -> tuple[NDArray[Any], float | None]:
        """Each shot's ΔV up to the stored slice edge nearest to ``window``, and that edge."""
        if window is None:
            return self.stored.values("delta_v"), None
        stops = np.array(self.record.slices)[:, 1]
        if not 0 < window <= self.table.duration * (1 + 1e-9):
            raise InputError(
                f"the window must end within the run's {self.table.duration * 1e9:.6g} ns, since "
                f"tomography ends the shot, not at {window * 1e9:.6g} ns"
            )
        count = int(np.abs(stops - window).argmin()) + 1
        shares = self.record.shares(count).astype(np.float32)
        means = [block @ shares for block in self.slice_blocks(count)]
        return np.concatenate(means), float(stops[count - 1])
