"""The ΔV scale from the four basis states' settled signals, and ηk from the noise."""

import cmath
import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy.special import exprel

from ....._base.errors import CalibrationError
from .....analysis.fitting import Guess, ModelFit, fit_model, require_precision
from .....model.operators import SPINS, X_VALUES, Complexes, Floats
from .....results.figure import QUBITS, Cause, Figure
from .....results.readout import starting_populations
from .....storage import Variable
from ....shots.herald import herald_of
from ....shots.shot import BASIS
from ...step import Columns, Experiment, Fit, StepPlan

_DARK = 4
# The ground state and the dark points give the noise as well, and the outer states the gain.
_STATES = np.array([0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 3, 3, _DARK, _DARK])
_SHORTEST_WINDOW = 740e-9
_PARITY = SPINS.prod(axis=0)
_LARGEST_MISMATCH = 0.17
"""Of one qubit's swing. It costs about 0.01 in F."""
_LARGEST_BEND = 0.17


def _levels(**parts: float) -> Complexes:
    """I + iQ of the four states, from the parts that `Scale` fits."""

    def part(name: str) -> complex:
        return complex(parts[f"{name}_i"], parts[f"{name}_q"])

    shape = X_VALUES + part("arc") * _PARITY / 2 + part("mismatch") * (SPINS[0] - SPINS[1]) / 4
    return np.asarray(part("dark") + part("signal") * (shape + part("background")))


class Scale(Experiment):
    """Gain, offset and phase at the protocol's own tone, once the cavities have filled.

    In units of the signal, the outer states lie ``signal_arc`` across from the inner ones, and
    the mean of all four lies ``signal_background`` along from where I is with no tone.
    """

    gives = (
        "signal_gain",
        "signal_offset",
        "signal_phase",
        "signal_arc",
        "signal_background",
        "eta_k",
    )
    needs = (
        "measurement_amplitude",
        "tone_frequency",
        "tone_phase",
        "readout_gain",
        "readout_offset",
        "readout_noise",
    )
    uses = ("measurement_amplitude",)
    axis: ClassVar = Variable("point", "Prepared: 00 (4 times), 01, 10 (2), 11 (4), no tone (2)")
    units: ClassVar = {"noise": "V^2"}
    drifts = True

    @property
    def window(self) -> float:
        """Over which the signal is averaged, in seconds."""
        settings = self.settings
        strong = settings.readout_amplitude / self.measurement_amplitude
        unit_noise_after = (
            self.known.readout_length.value * (strong * self.known.readout_noise.value) ** 2
        )
        relaxation = max(*(self.known.of(qubit).relaxation_rate.value for qubit in QUBITS), 1.0)
        wanted = max(min(4 * unit_noise_after, 0.1 / relaxation, 4e-6), _SHORTEST_WINDOW)
        return 2 * settings.on_grid(wanted / 2)

    @property
    def settling(self) -> float:
        """From the start of the tone to the window. The field lingers longer than its power."""
        return self.settings.on_grid(2 * self.known.ring_down_time.value)

    def plan(self) -> StepPlan:
        start, window = self.settling, self.window
        lit = [
            self.shot().turn(*turns).trigger().tone(start + window, self.measurement_amplitude)
            for turns in BASIS
        ]
        dark = self.shot().turn(*BASIS[0]).trigger().tone(start + window, 0.0)
        segments = [shot.segment() for shot in (*lit, dark)]
        halves = (start, start + window / 2), (start + window / 2, start + window)
        points = np.arange(len(_STATES), dtype=float)
        return StepPlan(
            points, {"signal": [segments[x] for x in _STATES]}, self.shots(8000), halves
        )

    def summarise(self, means: Complexes) -> dict[str, float]:
        """The two halves of a window differ by noise alone."""
        first, second = means.real.T
        return {
            **super().summarise(means.mean(axis=1, keepdims=True)),
            "noise": float(np.var((first - second) / 2, ddof=1)),
        }

    def _mixing(self) -> Floats:
        """The share of the window that each prepared state (rows) spends in each state."""
        heralded = herald_of(self.settings, self.known) is not None
        each = []
        for qubit, warm in zip(QUBITS, starting_populations(self.known, heralded), strict=True):
            rate = self.known.of(qubit).relaxation_rate.value
            before = self.settling + self.settings.pulse_length / 2
            survival = exprel(-rate * self.window) * math.exp(-rate * before)
            resting = max(self.known.of(qubit).thermal_population.value, 0.0)
            excited = resting + (np.array([warm.value, 1 - warm.value]) - resting) * survival
            each.append(np.column_stack([1 - excited, excited]))
        return np.asarray(np.kron(*each))

    def _fit_levels(self, data: Columns) -> ModelFit:
        (measured, errors), mixing = self.signal(data, "signal"), self._mixing()

        def expected(**parts: float) -> Complexes:
            dark = complex(parts["dark_i"], parts["dark_q"])
            return np.asarray(np.append(mixing @ _levels(**parts), dark)[_STATES])

        signal = (measured[_STATES == 0].mean() - measured[_STATES == 3].mean()) / 2 or 1e-9
        dark, size = measured[-1], abs(signal)
        starts = {"signal": signal, "dark": dark}
        starts |= {"arc": 0j, "mismatch": 0j, "background": (measured[:-2].mean() - dark) / signal}
        guesses = {
            f"{name}_{quadrature}": Guess(
                value, *((size, "V") if name in ("signal", "dark") else (1,))
            )
            for name, start in starts.items()
            for quadrature, value in (("i", start.real), ("q", start.imag))
        }
        return fit_model(expected, measured, errors, guesses, allowance=0.015 * size)

    def fit(self, data: Columns) -> Fit:
        fit = self._fit_levels(data)
        panel, gain = self.curves(data, fit, "Signal (V)", ("I", "Q")), fit["signal_i"]
        hint = "{digitizer} sees too little signal: raise setup.measurement_amplitude"
        require_precision("the signal gain", gain.value, gain.error, 0.05, hint)
        self._require_half_parity(fit)
        rates = (self.known.of(qubit).relaxation_rate.error for qubit in QUBITS)
        decay_error = math.hypot(*rates) * (self.window + 2 * self.settling) / 4
        relative = math.hypot(gain.error / gain.value, decay_error)

        # Only these are free of jumps, which would add to the noise.
        quiet = (_STATES == 0) | (_STATES == _DARK)
        variance = float(data["signal_noise"][quiet].mean()) / gain.value**2
        rate = 1 / (8 * variance * self.window)
        shots = data["signal_shots"][quiet].sum()
        rate_error = rate * math.hypot(2 * relative, math.sqrt(2 / shots))

        def phase(signal_i: float, signal_q: float, **_: float) -> float:
            return math.atan(signal_q / signal_i) - self.known.tone_phase.value

        background = fit.derived(
            lambda **x: (_levels(**x).mean().real - x["dark_i"]) / x["signal_i"]
        )
        if abs(background.value) < 3 * background.error:
            background = Figure(value=0.0, error=background.error)
        figures = {
            "signal_gain": Figure(value=gain.value, error=abs(gain.value) * relative, unit="V"),
            "eta_k": Figure(value=rate, error=rate_error, unit="1/s"),
            "signal_offset": fit["dark_i"],
            "signal_phase": fit.derived(phase, "rad"),
            "signal_arc": fit["arc_q"],
            "signal_background": background,
        }
        return Fit(figures, panel)

    @staticmethod
    def _departures(fit: ModelFit) -> tuple[float, float]:
        """The least mismatch of |01> with |10>, and bend along the signal, that the fit allows."""
        values = fit.values
        swing = abs(complex(1, values["arc_q"]))
        apart = abs(complex(values["mismatch_i"], values["mismatch_q"]))
        return (
            (apart - 3 * fit["mismatch_i"].error) / swing,
            (abs(values["arc_i"]) - 3 * fit["arc_i"].error) / swing,
        )

    def _require_half_parity(self, fit: ModelFit) -> None:
        mismatch, bend = self._departures(fit)
        if mismatch > _LARGEST_MISMATCH:
            raise CalibrationError(
                f"|01> and |10> differ by over {mismatch:.0%} of one qubit's signal. A half-parity "
                "measurement needs them to give the same signal"
            )
        if bend > _LARGEST_BEND:
            raise CalibrationError(
                f"|01> and |10> lie over {bend:.0%} of the signal from midway between |00> and |11>"
            )

    def causes(self, data: Columns) -> Iterator[Cause]:
        fit = self._fit_levels(data)
        mismatch, bend = self._departures(fit)
        if mismatch > _LARGEST_MISMATCH:
            stronger = QUBITS[fit.values["mismatch_i"] < 0]
            yield Cause(
                f"The tone measures {stronger} more strongly, so it is off the half-parity point",
                f"Move it away from the cavity of {stronger}. With 'sources: {{readout: NAME}}' in "
                "the init of {awg}, calibration finds the point itself",
            )
        elif bend > _LARGEST_BEND:
            yield Cause(
                "The levels are unevenly spaced, as an amplifier that saturates makes them",
                "Lower setup.measurement_amplitude, or the gain ahead of {digitizer}",
            )
        turned = cmath.phase(complex(fit.values["signal_i"], fit.values["signal_q"]) ** 2) / 2
        if abs(turned) > 0.5 + 5 * fit["signal_q"].error / abs(fit.values["signal_i"]):
            yield Cause(
                f"The signal lies {math.degrees(turned):.0f} degrees from I, where the strong "
                "tone's was put",
                "Lower setup.readout_amplitude, since that tone may saturate a cavity",
            )
