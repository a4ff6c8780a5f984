"""What tomography and post-selection found, in the form that is stored."""

import numpy as np

from .._base.units import with_error
from .._base.versioned import Stored
from ..model.operators import Complexes
from ..protocols.aim import Aim, Method
from .figure import Figure

CONFIDENCE = 0.99
RISK = 0.01
"""The chance of calling a separable state entangled."""
_POOR_FIT = 1e-4


class Estimate(Stored):
    """A reconstructed state. Errors are one standard deviation.

    Attributes:
        fidelity_bound: F is above this with a confidence of 99%. It comes from an estimator that
            is linear in the counts, and so is free of the bias that positivity brings.
        separable_limit: The highest fidelity that a separable state has with the target.
        reduced_chi_square: The misfit of the counts, over what noise alone would give.
        goodness_of_fit: The chance of a misfit this large from noise alone. Neither is worked out
            for the points of a curve.
    """

    fidelity: float
    fidelity_error: float
    concurrence: float
    concurrence_error: float
    fidelity_bound: float
    shots: int
    state_real: list[list[float]]
    state_imag: list[list[float]]
    separable_limit: float = 0.5
    reduced_chi_square: float | None = None
    goodness_of_fit: float | None = None

    @property
    def state(self) -> Complexes:
        """The density matrix on |00>, |01>, |10>, |11>."""
        return np.asarray(np.array(self.state_real) + 1j * np.array(self.state_imag))

    @property
    def entangled(self) -> bool:
        """Whether the data rules out every separable state, with a confidence of 99%."""
        return self.fidelity_bound > self.separable_limit

    @property
    def fits_poorly(self) -> bool:
        """Whether no state explains the counts, so that the errors cannot be trusted."""
        return self.goodness_of_fit is not None and self.goodness_of_fit < _POOR_FIT

    def __str__(self) -> str:
        return (
            f"F = {with_error(self.fidelity, self.fidelity_error)}, "
            f"C = {with_error(self.concurrence, self.concurrence_error)}"
        )


class Tomography(Estimate):
    """What `hpf_lab.tomography` returns: an `Estimate` that prints its goodness of fit."""

    def __str__(self) -> str:
        lines = [
            f"{super().__str__()}, from {self.shots} shots",
            f"  F is above {self.fidelity_bound:.3f} with {CONFIDENCE:.0%} confidence, and no "
            f"separable state is above {self.separable_limit:.3g}",
            f"  reduced chi-square {self.reduced_chi_square:.2f} (p = {self.goodness_of_fit:.2g})",
        ]
        if self.fits_poorly:
            lines.append(
                "Caveat: no state explains these shots, so the errors are too small. Check the "
                "pulses' names and angles, and whether the readout drifted from its references."
            )
        return "\n".join(lines)

    __repr__ = __str__


class Selection(Stored):
    """How to post-select. ``window`` is when the median's integral ends; None is with the tone."""

    method: Method = "median"
    keep: float = 0.5
    window: float | None = None

    @property
    def aim(self) -> Aim:
        """The shots that it keeps, as a design takes them."""
        return Aim(self.method, self.keep)


VERSION = 2


class Point(Stored):
    """The tomography of a subset, at ``x``: its kept fraction or its predicted fidelity."""

    x: float
    estimate: Estimate


class Drift(Stored):
    """The readout references in one part of a run, against the calibration's.

    Attributes:
        at: The middle of the part, as a share of the run.
        gain: The signal's size, as a share of the calibrated one.
        phase: Its angle from the calibrated one.
        level: How far the mean of I has moved, in units of X.
    """

    at: float
    gain: Figure
    phase: Figure
    level: Figure


class Analysis(Stored):
    """Everything that is derived from a run's shots.

    Attributes:
        cut: The score of the worst shot kept: the median's, or the filter's fidelity.
        curve: Against the kept fraction.
        filter_check: Against the filter's mean fidelity, for equal groups of shots ranked by it.
        heralded_fraction: The share of the shots that passed the herald, if there was one. Every
            estimate and kept fraction counts those shots alone.
        drift: Of the readout references through the run.
    """

    version: int = VERSION
    selection: Selection
    all_shots: Estimate
    postselected: Estimate | None = None
    cut: float | None = None
    curve: list[Point] = []
    filter_check: list[Point] = []
    heralded_fraction: float | None = None
    drift: list[Drift] = []


SUMMARY_LABELS = {
    "fidelity": "Fidelity",
    "fidelity_error": "Fidelity, one standard deviation",
    "concurrence": "Concurrence",
    "concurrence_error": "Concurrence, one standard deviation",
}
