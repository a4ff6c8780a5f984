"""The balanced tone again, from where the coherence of |01> with |10> decays most slowly."""

import math
from itertools import product
from typing import ClassVar

import numpy as np

from ....._base.errors import CalibrationError
from .....analysis.fitting import Guess, fit_model
from .....model.operators import Complexes, Floats
from .....results.catalogue import Figures
from .....results.figure import QUBITS, Figure
from .....results.settings import Settings
from ....shots.shot import Z_TO_X
from ...step import Columns, Experiment, Fit, StepPlan
from .cavities import TONE_SHIFT
from .choice import cavities_of, mismatch_figures
from .strength import ringing_time

NAME = "tone balance"
_QUARTERS = tuple(product(range(4), repeat=2))
"""The axes of the two qubits' last pulses, in quarter turns."""
_POINTS = np.array([-1.0, -0.8, 0.0, 0.8, 1.0])
_FURTHEST_MISMATCH = 0.5
_LEAST_MISMATCH = 0.25
_LENGTH = 700e-9


def sweep_reach(known: Figures) -> float | None:
    """How far to move the tone in ``known`` to either side, or None if that would show nothing."""
    pair = cavities_of(known)
    slope = abs(pair.mismatch_slope(known.tone_frequency.value))
    widest = (pair.first.kappa + pair.second.kappa) / 4
    return min(_FURTHEST_MISMATCH / slope, widest) if slope * widest > _LEAST_MISMATCH else None


class ToneBalance(Experiment):
    """Off balance the tone tells |01> from |10>, so their coherence decays faster on either side.

    Unlike the reflection, the rate does not depend on how well a basis state is prepared. The
    readout moves with the tone, so the coherence is taken from the signal's second moment, as the
    part that follows the difference of the two last pulses' axes. Its size ignores Stark phases.
    """

    gives = ("tone_frequency", "tone_mismatch", "tone_mismatch_cost")
    needs = ("q_cavity_frequency",)
    uses = ()
    axis = TONE_SHIFT
    units: ClassVar = {"spread": "V^2", "spread_error": "V^2"}
    heralded = False

    def __init__(self, settings: Settings, known: Figures) -> None:
        super().__init__(NAME, settings, known)
        self._pair = cavities_of(known)
        self._reach = sweep_reach(known) or self._pair.width / 2
        # A tone strong enough for one decay time at the ends of the sweep, if the readout's is.
        tone, ringing = self.known.tone_frequency.value, ringing_time(known)
        ends = self._pair.difference([tone - self._reach, tone + self._reach])
        rate = self.known.k.value * (
            float(np.mean(ends**2)) / float(self._pair.signal(tone)) ** 2 + 0.1
        )
        strongest = max(settings.readout_amplitude / self.measurement_amplitude, 1) ** 2
        strength = min(1 / (rate * max(_LENGTH, 3 * ringing)), strongest)
        self._amplitude = self.measurement_amplitude * math.sqrt(strength)
        self._extra = settings.on_grid(min(1 / (rate * strength), settings.longest_wait / 10))
        # Both lengths hold the whole ring-up and ring-down, which so cancel in their ratio.
        self._ringing = settings.on_grid(ringing)

    def plan(self) -> StepPlan:
        shifts = np.round(self._reach * _POINTS)
        traces = {
            f"{name}_{first}{second}": [
                self.shot()
                .turn(Z_TO_X, Z_TO_X)
                .tone(length, self._amplitude)
                .hold(self._ringing)
                .turn((math.pi / 2, first * math.pi / 2), (math.pi / 2, second * math.pi / 2))
                .read()
            ]
            * len(shifts)
            for name, length in (("short", self._ringing), ("long", self._ringing + self._extra))
            for first, second in _QUARTERS
        }
        tuning = {"tone_frequency": self.known.tone_frequency.value + shifts}
        return StepPlan(shifts, traces, self.shots(700), tuning=tuning)

    def summarise(self, means: Complexes) -> dict[str, float]:
        spread = np.abs(means[:, -1] - means[:, -1].mean()) ** 2
        error = spread.std(ddof=1) / math.sqrt(len(spread))
        return {**super().summarise(means), "spread": spread.mean(), "spread_error": error}

    def _coherence(self, data: Columns, name: str) -> tuple[Floats, Floats]:
        traces = [f"{name}_{first}{second}" for first, second in _QUARTERS]
        means = np.array([self.signal(data, trace)[0] for trace in traces])
        moments = np.abs(means - means.mean(axis=0)) ** 2 + [data[f"{x}_spread"] for x in traces]
        phasor = np.array([1j ** (first - second) for first, second in _QUARTERS]) @ moments
        variance = sum(data[f"{trace}_spread_error"] ** 2 for trace in traces) / 2
        return np.abs(phasor), np.sqrt(variance)

    def fit(self, data: Columns) -> Fit:
        (short, short_errors), (long, long_errors) = (
            self._coherence(data, name) for name in ("short", "long")
        )
        if not np.all(short > 5 * short_errors):
            raise CalibrationError(
                "{digitizer} sees no coherence of |01> with |10>, even after the shortest tone. "
                "Check that both qubits' pulses work together, or raise setup.calibration_effort"
            )
        before, pair = self.known.tone_frequency, self._pair
        tones, unit = before.value + data[self.axis.name], pair.signal(before.value)
        dark = self._extra * sum(max(self.known.of(q).decay_rate.value, 0) for q in QUBITS)
        left, noise = long / short, long_errors / short

        def model(shift: float, dephasing: float, loss: float) -> Floats:
            apart = (pair.difference(tones - shift) / unit) ** 2
            # The link's loss dephases one qubit. Which one moves the best shift very little.
            seen = (pair.first.swing(tones) ** 2 + pair.second.swing(tones) ** 2) / 2 / unit**2
            return np.hypot(np.exp(-dark - dephasing * apart - loss * seen), noise)

        fit = fit_model(
            model,
            left,
            np.hypot(noise, left * short_errors / short),
            {
                "shift": Guess(0.0, self._reach, "Hz", -self._reach, self._reach),
                "dephasing": Guess(3.0, lower=0),
                "loss": Guess(0.2, 1.0),
            },
            allowance=0.02,
        )
        panel = self.curves(data, fit, "Coherence left")
        tone, agreed = _combined(before, fit["shift"])
        mismatch = Figure(value=0.0, error=abs(pair.mismatch_slope(before.value)) * tone.error)
        cost, note = mismatch_figures(mismatch, self.known)
        notes = [f"refined by their coherence, {note}"]
        if not agreed:
            notes.append(
                f"the coherence puts the balanced tone {fit['shift']} from where the reflection "
                "does, so the error of tone_frequency is widened"
            )
        return Fit({"tone_frequency": tone, "tone_mismatch": mismatch, **cost}, panel, notes=notes)


def _combined(before: Figure, shift: Figure) -> tuple[Figure, bool]:
    """The weighted mean of two estimates, and whether they agree. If not, its error grows."""
    total = math.hypot(before.error, shift.error)
    weight, apart = (before.error / total) ** 2, abs(shift.value) / total
    error = before.error * shift.error / total * (apart if apart > 3 else 1)
    return Figure(value=before.value + weight * shift.value, error=error, unit="Hz"), apart <= 3
