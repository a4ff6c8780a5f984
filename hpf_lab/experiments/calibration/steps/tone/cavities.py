"""Both cavities from their joint reflection, and the tone at which |01> and |10> agree."""

import math
from typing import ClassVar

import numpy as np

from ....._base.errors import CalibrationError
from .....analysis.fitting import MisfitError, ModelFit
from .....analysis.spectroscopy import Spectrum, fit_cavities, is_mirrored, rough_cavity
from .....model.operators import Complexes, Floats
from .....results.catalogue import Figures
from .....results.curves import Curves, Trace
from .....results.figure import QUBITS, Figure
from .....results.settings import Settings
from .....storage import Variable
from ....shots.shot import BASIS
from ...step import Columns, Experiment, Fit, StepPlan
from .choice import CAVITY_FIGURES, cavities_of, chosen_tone, mismatch_figures

TONE_SHIFT = Variable("tone_shift", "Tone, from where it was", "Hz")
_STATES = ("s00", "s01", "s10", "s11")
_SEARCHED = np.linspace(-30e6, 30e6, 25)
_ACROSS_A_CAVITY = np.array([-1.1, -0.6, -0.3, 0.0, 0.3, 0.6, 1.1])
_WINDOW = 300e-9
_FEWEST_TONES = 9
_PRECISION = 0.3
"""The largest relative error of κ and χ that a sweep may leave."""


class _Reflection(Experiment):
    """The four basis states, and no tone, at each frequency: two windows after the ring-up."""

    axis = TONE_SHIFT
    units: ClassVar = {"shared": "V^2", "shared_error": "V^2"}
    # A herald's threshold holds at one frequency. The fit finds the populations itself.
    heralded = False

    def _sweep(self, shifts: Floats, amplitude: float, settling: float, shots: int) -> StepPlan:
        start, window = self.settings.on_grid(settling), self.settings.on_grid(_WINDOW)
        length = start + 2 * window
        segments = {
            name: self.shot().turn(*turns).trigger().tone(length, amplitude).segment()
            for name, turns in zip(_STATES, BASIS, strict=True)
        }
        segments["dark"] = self.shot().trigger().tone(length, 0.0).segment()
        return StepPlan(
            shifts,
            {name: [segment] * len(shifts) for name, segment in segments.items()},
            shots,
            ((start, start + window), (start + window, length)),
            tuning={"tone_frequency": self.known.tone_frequency.value + shifts},
        )

    def summarise(self, means: Complexes) -> dict[str, float]:
        early, late = (means - means.mean(axis=0)).T
        shared = (early * late.conj()).real
        return {
            **super().summarise(means.mean(axis=1, keepdims=True)),
            "shared": shared.sum() / (len(shared) - 1),
            "shared_error": shared.std(ddof=1) / math.sqrt(len(shared)),
        }

    def _spectrum(self, data: Columns) -> Spectrum:
        """Refuses a sweep in which the tone, or either qubit, does not show."""
        signals, errors = map(np.array, zip(*(self.signal(data, x) for x in _STATES), strict=True))
        dark, dark_errors = self.signal(data, "dark")
        floor = np.full(len(dark), math.sqrt(np.mean(np.abs(dark_errors) ** 2) / 2))
        first, second = (max(self.known.of(q).relaxation_rate.value, 0) * _WINDOW for q in QUBITS)
        shared_errors = np.array([data[f"{name}_shared_error"] for name in _STATES])
        spectrum = Spectrum(
            tones=data[self.axis.name],
            signals=signals - dark,
            # A mixed state adds its noise along one direction, which is the one that matters.
            errors=np.sqrt(np.maximum(np.abs(errors) ** 2 - floor**2, floor**2)),
            dark_errors=floor,
            shared=np.array([data[f"{x}_shared"] for x in _STATES]) - data["dark_shared"].mean(),
            # Pooled over the states: an error taken from its own few jumps would bias the fit.
            shared_errors=np.sqrt(np.mean(shared_errors**2, axis=0)) * np.ones((4, 1)),
            decays=(first, second),
        ).lit()
        if len(spectrum.tones) < _FEWEST_TONES:
            raise CalibrationError(
                f"{{digitizer}} sees the tone at only {len(spectrum.tones)} of {len(dark)} "
                "frequencies. Check that the amplifiers pass the sweep, and that the "
                "demodulator takes its reference from the tone's own source"
            )
        self._draw(spectrum)
        for qubit in QUBITS:
            if not spectrum.shows(qubit):
                raise CalibrationError(
                    f"a pi pulse on {qubit} does not change the reflection at any frequency. Check "
                    "its drive, and bring the tone's source nearer to its cavity"
                )
        return spectrum

    def _draw(self, spectrum: Spectrum, fit: ModelFit | None = None) -> Curves:
        measured = spectrum.phases(spectrum.ratios)
        errors = (spectrum.ratio_errors / np.maximum(np.abs(spectrum.ratios), 0.3))[[1, 0]]
        fitted: Floats = np.empty((2, 0))
        if fit:
            signals, _ = spectrum.expected(**fit.values)
            fitted = spectrum.phases(signals[1:] / signals[0])
        rows = zip(QUBITS, measured.tolist(), errors.tolist(), fitted.tolist(), strict=True)
        panel = Curves(
            name=self.name,
            x_label=f"Tone, from {self.value('tone_frequency') / 1e9:.6f} GHz",
            x_unit="Hz",
            x=spectrum.tones.tolist(),
            y_label="Phase that a flip adds (rad)",
            traces=[Trace(label=q, measured=y, errors=e, fitted=f) for q, y, e, f in rows],
            reduced_chi_square=fit.reduced_chi_square if fit else None,
        )
        self.drawn = (panel,)
        return panel

    def _fitted(self, spectrum: Spectrum) -> ModelFit:
        """Refuses cavities that the sweep does not determine, and says why."""
        try:
            fit = fit_cavities(spectrum)
        except MisfitError as misfit:
            self._draw(spectrum, misfit.fit)
            self._require_within(spectrum)
            raise CalibrationError(
                f"the reflection is not that of one linear cavity for each qubit: {misfit}. Look "
                "for a tone that is too strong (setup.readout_amplitude), a pi pulse that also "
                "turns the other qubit, or a third resonance"
            ) from None
        self._draw(spectrum, fit)
        self._require_within(spectrum)
        for qubit in QUBITS:
            for name in (f"{qubit}_kappa", f"{qubit}_chi"):
                if not fit[name].error < _PRECISION * abs(fit[name].value):
                    raise CalibrationError(
                        f"{name} is not resolved ({fit[name]}): {qubit} moves the reflection too "
                        "little. Raise setup.readout_amplitude or setup.calibration_effort"
                    )
        return fit

    def _require_within(self, spectrum: Spectrum) -> None:
        tones = spectrum.tones
        for qubit, phases in zip(QUBITS, spectrum.phases(spectrum.ratios), strict=True):
            centre = rough_cavity(tones, phases).frequency
            if not tones.min() <= centre <= tones.max():
                side, end = ("above", tones.max()) if centre > 0 else ("below", tones.min())
                raise CalibrationError(
                    f"the cavity of {qubit} lies {side} the sweep, which ends at "
                    f"{(self.value('tone_frequency') + end) / 1e9:.4f} GHz. Move the tone's source "
                    "that way in the station file"
                )

    def _figures(self, fit: ModelFit, mirrored: bool) -> dict[str, Figure]:
        """The cavities and the tone, at absolute frequencies and with the model's sign of χ."""
        figures = {name: fit[name] for name in CAVITY_FIGURES} | chosen_tone(fit)
        for name, figure in figures.items():
            value = figure.value
            if name.endswith("frequency"):
                value += self.known.tone_frequency.value
            elif name.endswith("chi") and mirrored:
                value = -value
            figures[name] = figure.model_copy(update={"value": value})
        return figures


class CavitySearch(_Reflection):
    """A wide sweep with rough π pulses. It puts the tone where both qubits read alike."""

    gives = (
        "tone_frequency",
        "tone_mismatch",
        "cavity_count",
        "q_cavity_frequency",
        "q_kappa",
        "q_chi",
    )
    uses = ()

    def __init__(self, settings: Settings, known: Figures) -> None:
        super().__init__("cavity search", settings, known)

    def plan(self) -> StepPlan:
        shots = self.shots(250, scaled=False)
        return self._sweep(_SEARCHED, self.settings.readout_amplitude, 300e-9, shots)

    def fit(self, data: Columns) -> Fit:
        spectrum = self._spectrum(data)
        if spectrum.is_flat():
            note = "the response is the same at every frequency of the tone: there are no cavities"
            return Fit({"cavity_count": Figure(value=0)}, notes=[note])
        fit = self._fitted(spectrum)
        figures = self._figures(fit, is_mirrored(spectrum, fit))
        return Fit(figures | {"cavity_count": Figure(value=2)}, self.drawn)


class CavitySweep(_Reflection):
    """A sweep laid out for the cavities that the search found, with a gentler tone."""

    gives = (
        "tone_frequency",
        "tone_mismatch",
        "tone_mismatch_cost",
        "q_cavity_frequency",
        "q_kappa",
        "q_chi",
    )
    uses = ()

    def __init__(self, settings: Settings, known: Figures) -> None:
        super().__init__("cavities", settings, known)

    def plan(self) -> StepPlan:
        pair, tone = cavities_of(self.known), self.known.tone_frequency.value
        shifts = [
            cavity.frequency - tone + _ACROSS_A_CAVITY * (cavity.kappa + abs(cavity.chi))
            for cavity in (pair.first, pair.second)
        ]
        shifts.append(pair.width * np.linspace(-0.08, 0.08, 4))
        amplitude = math.sqrt(self.settings.readout_amplitude * self.measurement_amplitude)
        # Two poles in a row leave 2% of their transient by then, and a window averages that down.
        settling = max(12 / (math.tau * pair.width), 150e-9)
        return self._sweep(
            np.sort(np.round(np.hstack(shifts))), amplitude, settling, self.shots(1500)
        )

    def fit(self, data: Columns) -> Fit:
        fit = self._fitted(self._spectrum(data))
        figures = self._figures(fit, mirrored=fit.values["q1_chi"] * self.known.q1.chi.value < 0)
        cost, note = mismatch_figures(figures["tone_mismatch"], self.known)
        return Fit(figures | cost, self.drawn, notes=[note])
