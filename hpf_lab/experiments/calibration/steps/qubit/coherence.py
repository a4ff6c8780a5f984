"""T1, and from Ramsey fringes the detuning and the decay of coherence."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ....._base.errors import CalibrationError
from .....analysis.fitting import Guess, ModelFit, fit_model, strongest_rate
from .....model.operators import Complexes, Floats
from .....results.catalogue import Figures
from .....results.figure import Figure
from .....results.settings import Settings
from .....storage import Variable
from ....shots.qubit_pulse import pulse_volts
from ....shots.shot import FLIP, NOTHING, READ_X, READ_Y, Z_TO_X
from ...step import Cause, Columns, Fit, StepPlan
from .base import QubitStep

WAIT = Variable("wait", "Wait", "s")
# Over a 3 µs protocol this turns a qubit by 0.04 rad, which costs 0.0003 in F.
_NEGLIGIBLE_DETUNING = 2e3
_PARKED = 0.08
"""How far the carrier is parked, in units of one over the probe's length."""
_QUADRATURES = (("plus_x", "minus_x"), ("plus_y", "minus_y"))


def ramsey_envelope(figures: Figures, qubit: str, times: ArrayLike) -> tuple[Floats, Floats]:
    """The coherence that a qubit keeps with the tone off: exp(−Γt − (t/T2*)²).

    Args:
        figures: They hold ``decay_rate`` (Γ) and, if measured, ``slow_dephasing_rate`` (1/T2*).
        qubit: ``q1`` or ``q2``.
        times: In seconds, of any shape.

    Returns:
        The envelope and its standard error, which allows for the correlation of the two rates.
        The errors at nearby times are almost fully correlated, so they do not average down.
    """
    times = np.asarray(times, float)
    decay = figures.of(qubit).decay_rate
    slow = figures.of(qubit).slow_dephasing_rate
    correlation = figures.of(qubit).decay_correlation.value
    envelope = np.exp(-max(decay.value, 0.0) * times - (slow.value * times) ** 2)
    linear = decay.error * times
    square = ((slow.value + slow.error) ** 2 - slow.value**2) * times**2
    variance = linear**2 + square**2 + 2 * correlation * linear * square
    return envelope, envelope * np.sqrt(np.maximum(variance, 0.0))


def _require_contrast(contrast: float, what: str) -> None:
    if not 0.5 < contrast < 1.6:
        raise CalibrationError(f"{what} has {contrast:.0%} of the contrast that the readout gives")


class _Decay(QubitStep):
    axis = WAIT

    def causes(self, data: Columns) -> Iterator[Cause]:
        yield from self.saturation()
        first, second = ("ground", "excited") if "ground_i" in data else _QUADRATURES[0]
        (differences,), _ = self.differences(data, [(first, second)])
        if self.known.readout_gain.is_known and not 0.5 < differences[0] < 1.6:
            yield Cause(
                f"A flip of {self.qubit} moves the signal by {differences[0]:.0%} of the mean of "
                "both qubits' flips",
                f"A mixer that leaks keeps a qubit excited, so repeat the step '{self.qubit} mixer "
                "null'. Otherwise check that the tone lies between the two cavities",
            )


class Relaxation(_Decay):
    """The excited state against the state at rest, after a wait. A rate of 0 is a fair result.

    Their difference decays at 1/T1 whatever the thermal population.

    Args:
        qubit: ``q1`` or ``q2``.
        settings: The station's settings.
        known: The figures so far.
    """

    gives = ("q_relaxation_rate",)
    uses = ()
    drifts = True

    def __init__(self, qubit: str, settings: Settings, known: Figures) -> None:
        super().__init__(qubit, "T1", settings, known)

    def plan(self) -> StepPlan:
        shares = np.array([0, 0.01, 0.04, 0.12, 0.25, 0.4, 0.6, 1])
        waits = self.on_grid(self.settings.longest_wait * shares)
        traces = {
            name: [self.shot().turn_one(self.qubit, turn).hold(wait).read() for wait in waits]
            for name, turn in (("ground", NOTHING), ("excited", FLIP))
        }
        return StepPlan(waits, traces, self.shots(1800, scaled=False))

    def fit(self, data: Columns) -> Fit:
        waits = data["wait"]
        (population,), (errors,) = self.differences(data, [("ground", "excited")])
        fit = fit_model(
            lambda rate, contrast: contrast * np.exp(-rate * waits),
            population,
            errors,
            {"rate": Guess(1 / waits[-1], unit="1/s"), "contrast": 1.0},
            allowance=0.01,
            other_starts=[{"rate": 1 / wait} for wait in waits[1:]],
        )
        curves = self.curves(data, fit, "Excited population")
        _require_contrast(fit.values["contrast"], "the pi pulse")
        return Fit({f"{self.qubit}_relaxation_rate": fit["rate"]}, curves)


class _Fringe(_Decay):
    """Both quadratures of a Ramsey fringe, at waits that are spaced so as to have no alias."""

    def fringe_plan(self, waits: ArrayLike, shots: int) -> StepPlan:
        """The plan for these ``waits``, with ``shots`` a point if the readout is good."""
        qubit, points = self.qubit, self.on_grid(waits)
        names = (name for pair in _QUADRATURES for name in pair)
        traces = {
            name: [
                self.shot().turn_one(qubit, Z_TO_X).hold(wait).turn_one(qubit, turn).read()
                for wait in points
            ]
            for name, turn in zip(names, (*READ_X, *READ_Y), strict=True)
        }
        return StepPlan(points, traces, self.shots(shots, scaled=False))

    def _precessing_in_pulses(self) -> float:
        """For how long the two pulses count as a wait: 2/π of each if they are square."""
        volts = pulse_volts(self.settings, self.known, self.qubit, (math.pi / 2, 0.0)).real
        turned = math.pi / 2 * (np.cumsum(volts) - volts / 2) / volts.sum()
        return float(2 * np.sin(turned).mean() * self.settings.pulse_length)

    def fit_fringe(self, data: Columns, gaussian: bool, allowance: float) -> ModelFit:
        """Fit ``data`` within ``allowance``, with a term (t/T2*)² in the decay if ``gaussian``."""
        waits, ((x, y), errors) = data["wait"], self.differences(data, _QUADRATURES)
        precessing, measured = waits + self._precessing_in_pulses(), x + 1j * y

        def fringe(
            detuning: float, rate: float, contrast: float, phase: float, slow_squared: float = 0.0
        ) -> Complexes:
            turned = math.tau * detuning * precessing + phase
            return np.asarray(
                contrast * np.exp(-rate * waits - slow_squared * waits**2 - 1j * turned)
            )

        rate, phase = 1 / waits[-1], -np.angle(measured[0])
        start = -strongest_rate(measured * np.exp(1j * phase), waits) / math.tau
        guesses = {
            "detuning": Guess(start, rate, "Hz"),
            "rate": Guess(rate, unit="1/s"),
            "contrast": Guess(abs(measured[0])),
            "phase": Guess(phase - math.tau * start * precessing[0], 1.0),
        } | ({"slow_squared": Guess(0.0, rate**2)} if gaussian else {})
        sigma, size = errors[0] + 1j * errors[1], abs(measured[0])
        return fit_model(fringe, measured, sigma, guesses, allowance=allowance * size)

    def retuned(self, detuning: Figure) -> dict[str, Figure]:
        """The figures that follow from a ``detuning`` from the present carrier."""
        shift = self.own.frequency_shift.value
        off = abs(detuning.value) > max(4 * detuning.error, _NEGLIGIBLE_DETUNING)
        total = shift + detuning.value
        return {
            f"{self.qubit}_detuning": Figure(value=total, error=detuning.error, unit="Hz"),
            f"{self.qubit}_frequency_shift": Figure(value=total if off else shift, unit="Hz"),
        }


class Frequency(_Fringe):
    """A short Ramsey fringe that puts the carrier on the qubit, from up to 10 MHz away.

    Args:
        qubit: ``q1`` or ``q2``.
        settings: The station's settings.
        known: The figures so far.
        can_park: Whether the AWG can move the carrier. Parked, the mixer's leakage, which is only
            roughly nulled yet, cannot saturate a long-lived qubit.
        moved_by: If this is a second look, how far the first moved the carrier, in Hz.
    """

    gives = ("q_detuning", "q_frequency_shift", "q_decay_rate")
    uses = ()

    def __init__(
        self, qubit: str, settings: Settings, known: Figures, can_park: bool, moved_by: float = 0
    ) -> None:
        super().__init__(qubit, "frequency, retuned" if moved_by else "frequency", settings, known)
        self._moved_by = moved_by
        self._parked_by = _PARKED / self.probe_length if can_park else 0.0
        self.drifts = not moved_by

    def plan(self) -> StepPlan:
        shortest = self.probe_length
        longest = max(0.12 * self.settings.longest_wait, 8 * shortest)
        count = math.ceil(math.log(longest / shortest, 2.1)) + 1
        plan = self.fringe_plan([0, *np.geomspace(shortest, longest, count)], 200)
        return replace(plan, tuning=self.parked(self._parked_by)) if self._parked_by else plan

    def fit(self, data: Columns) -> Fit:
        # The null is still rough, so leakage may bend the fringe.
        fit = self.fit_fringe(data, gaussian=False, allowance=0.1)
        curves = self.curves(data, fit, "Bloch component", ("x", "y"), logarithmic=True)
        contrast, rate = fit["contrast"], fit["rate"]
        detuning = fit.derived(lambda detuning, **_: detuning + self._parked_by, "Hz")
        if not contrast.value > 6 * contrast.error:
            raise CalibrationError(f"{{digitizer}} sees no Ramsey fringe of {self.qubit}")
        if self._moved_by and abs(detuning.value) > abs(self._moved_by) / 2 + 4 * detuning.error:
            raise CalibrationError(
                f"moving the {self.qubit} carrier left a detuning of {detuning.value:.0f} Hz. "
                "Check the AWG's source for this qubit, and that its I and Q cables are not swapped"
            )
        figures = self.retuned(detuning)
        guess = self.own.decay_rate
        if not guess.is_known and rate.value - 3 * rate.error > guess.value:
            # The guess was too hopeful, and the next steps choose their waits by it.
            figures[f"{self.qubit}_decay_rate"] = rate
        return Fit(figures, curves)


class Ramsey(_Fringe):
    """A long Ramsey fringe, whose envelope is exp(−Γt − (t/T2*)²).

    Args:
        qubit: ``q1`` or ``q2``.
        settings: The station's settings.
        known: The figures so far, with the carrier on the qubit and the mixer nulled.
    """

    gives = (
        "q_decay_rate",
        "q_slow_dephasing_rate",
        "q_decay_correlation",
        "q_detuning",
        "q_frequency_shift",
    )
    needs = ("q_relaxation_rate",)
    uses = ()

    def __init__(self, qubit: str, settings: Settings, known: Figures) -> None:
        super().__init__(qubit, "Ramsey", settings, known)

    def plan(self) -> StepPlan:
        shares = np.array([0, 0.02, 0.06, 0.13, 0.21, 0.3, 0.4, 0.52, 0.65, 0.8, 1])
        return self.fringe_plan(self.coherent_for(2.5, at_most=0.6) * shares, 2200)

    def fit(self, data: Columns) -> Fit:
        fit = both = self.fit_fringe(data, gaussian=True, allowance=0.03)
        squared, rate = both["slow_squared"], both["rate"]
        if squared.value < 2.5 * squared.error:
            # No Gaussian part shows. The errors stay those of the fit that allowed for one.
            fit = self.fit_fringe(data, gaussian=False, allowance=0.03)
        curves = self.curves(data, fit, "Bloch component", ("x", "y"))
        _require_contrast(fit.values["contrast"], "the Ramsey fringe")
        slow = math.sqrt(fit.values.get("slow_squared", 0.0))
        slow_error = math.sqrt(slow**2 + squared.error) - slow
        correlation = both.covariance("rate", "slow_squared") / (rate.error * squared.error)
        figures = {
            "decay_rate": Figure(value=fit.values["rate"], error=rate.error, unit="1/s"),
            "slow_dephasing_rate": Figure(value=slow, error=slow_error, unit="1/s"),
            "decay_correlation": Figure(value=correlation),
        }
        own = {f"{self.qubit}_{name}": figure for name, figure in figures.items()}
        return Fit(own | self.retuned(fit["detuning"]), curves)
