"""k, η and the link's dephasing, from how fast the tone dephases each qubit."""

import math

import numpy as np

from ...analysis.fitting import fit_curves, require_precision
from ...calibration import Figure, Figures, Settings
from ...errors import CalibrationError
from ...storage import Variable
from ..pulses import READ_X, Z_TO_X
from .base import Columns, Experiment, Fit, Plan, fitted

# In decay times. Shots near 0 and near 1.2 tell the most about a rate.
_BEST_TIMES = np.array([0.0, 0.6, 0.9, 1.05, 1.2, 1.35, 1.5])


class Dephasing(Experiment):
    """A Ramsey fringe with the tone on, while the other qubit is in |0>.

    Qubit 2 decays at k + 1/T2, and qubit 1 at (1 + link)·k + 1/T2. A quick first sweep finds the
    time scale.
    """

    axis = Variable("tone", "Length of the tone", "s")

    def __init__(self, qubit: str, settings: Settings, known: Figures, first: bool = False) -> None:
        super().__init__(f"{qubit} dephasing{', search' if first else ''}", settings, known)
        self._qubit, self._first = qubit, first

    def plan(self) -> Plan:
        if self._first:
            longest = min(2 / self.value("eta_k"), self.settings.longest_wait / 2)
            times, shots = longest * np.array([0, *np.geomspace(0.005, 1, 9)]), self.shots(500, False)
        else:
            times = _BEST_TIMES / (self.value("k") + self.value(f"{self._qubit}_decay_rate"))
            shots = self.shots(20_000 if self._qubit == "q2" else 10_000)
        lengths, qubit = self.on_grid(times), self._qubit
        traces = {
            name: [
                self.shot()
                .turn_one(qubit, Z_TO_X)
                .tone(length, self.settings.measurement_amplitude)
                .turn_one(qubit, turn)
                .read()
                for length in lengths
            ]
            for name, turn in zip(("plus", "minus"), READ_X, strict=True)
        }
        return Plan(lengths, traces, shots)

    def fit(self, data: Columns) -> Fit:
        lengths = data["tone"]
        coherence, errors = self.contrast(data, "plus", "minus")
        guess = 1 / max(lengths[np.abs(coherence - 0.37).argmin()], lengths[-1] / 200)
        fit = fit_curves(
            lambda p: p[1] * np.exp(-p[0] * lengths),
            coherence,
            errors,
            [guess, 1.0],
            [guess, 1.0],
            allowance=0.01,
        )
        total, intrinsic = fitted(fit, 0), self.known[f"{self._qubit}_decay_rate"]
        induced = Figure(
            value=total.value - intrinsic.value,
            error=math.hypot(total.error, intrinsic.error),
            unit="1/s",
        )
        hint = "The tone hardly dephases the qubit: raise setup.measurement_amplitude"
        within = 0.5 if self._first else 0.15
        require_precision("the dephasing rate", max(induced.value, 0), induced.error, within, hint)
        record = self.record(data, fit, "Coherence", logarithmic=self._first)
        if self._first:
            return Fit({"k": induced}, record)
        if self._qubit == "q2":
            return Fit({"k": induced, "eta": self._efficiency(induced)}, record)
        ratio, error = _ratio(induced, self.known["k"])
        return Fit({"link_dephasing": Figure(value=ratio - 1, error=error)}, record)

    def _efficiency(self, k: Figure) -> Figure:
        eta, error = _ratio(self.known["eta_k"], k)
        if eta > 1 + 5 * error:
            raise CalibrationError(
                f"eta comes out as {eta:.2f}, above 1: {{digitizer}} sees less noise than the "
                "dephasing allows. Look for a narrow filter or saturation in the signal path"
            )
        return Figure(value=min(eta, 1.0), error=error)


def _ratio(top: Figure, bottom: Figure) -> tuple[float, float]:
    ratio = top.value / bottom.value
    return ratio, ratio * math.hypot(top.error / top.value, bottom.error / bottom.value)
