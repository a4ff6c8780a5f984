"""The tone's amplitude for the k that the setup asks for."""

import math
from collections.abc import Iterator

import numpy as np

from hpf_drivers import Rig, Segment

from ....._base.errors import CalibrationError
from .....analysis.fitting import Guess, fit_model, require_precision
from .....model.operators import Floats
from .....results.catalogue import Figures
from .....results.figure import Figure
from .....results.settings import Settings
from .....storage import Variable
from ....shots.shot import READ_X, READ_Y, Z_TO_X
from ...step import Columns, Experiment, Fit, StepPlan

_READS = dict(zip(("plus_x", "minus_x", "plus_y", "minus_y"), (*READ_X, *READ_Y), strict=True))
_RINGING_IF_UNKNOWN = 300e-9
# In decay times. Shots near 0 and near 1.2 tell the most about a rate.
_BEST_TIMES = np.array([0.0, 0.05, 0.8, 1.0, 1.1, 1.2, 1.3, 1.5])


def ringing_time(known: Figures) -> float:
    """How long the cavities in ``known`` take to fill or to empty, to within 4% of the field."""
    widths = [known[name].value for name in ("q1_kappa", "q2_kappa") if name in known]
    if widths and min(widths) > 0:
        return 10 / (math.tau * min(widths))
    rings = "tone_background" in known and known.tone_background.value
    return _RINGING_IF_UNKNOWN if rings else 0.0


class _Fringe(Experiment):
    """The size of qubit 2's Ramsey fringe after a tone, whatever phase the Stark shift adds."""

    def _plan(self, points: Floats, tones: list[tuple[float, float]], shots: int) -> StepPlan:
        wait = self.settings.on_grid(ringing_time(self.known))

        def segment(length: float, amplitude: float, name: str) -> Segment:
            shot = self.shot().turn_one("q2", Z_TO_X).tone(length, amplitude).hold(wait)
            return shot.turn_one("q2", _READS[name]).read()

        return StepPlan(points, {x: [segment(*tone, x) for tone in tones] for x in _READS}, shots)

    def _fringe(self, data: Columns) -> tuple[Floats, Floats]:
        (x, x_error), (y, y_error) = (self.contrast(data, f"plus_{a}", f"minus_{a}") for a in "xy")
        return np.hypot(x, y), np.hypot(x_error, y_error) / math.sqrt(2)


class StrengthSearch(_Fringe):
    """A rough k at the present amplitude, from tones of one length and many amplitudes."""

    gives: tuple[str, ...] = ("k",)
    uses: tuple[str, ...] = ()
    axis = Variable("amplitude", "Amplitude of the tone", "V")

    @property
    def _length(self) -> float:
        wanted = min(1 / self.known.k.value, 0.3 / max(self.known.q2.decay_rate.value, 1))
        return self.settings.on_grid(max(wanted, 2 * ringing_time(self.known), 200e-9))

    def plan(self) -> StepPlan:
        top = max(self.settings.readout_amplitude, self.measurement_amplitude)
        amplitudes = np.r_[0, np.geomspace(self.measurement_amplitude / 8, top, 10)]
        tones = [(self._length, amplitude) for amplitude in amplitudes]
        return self._plan(amplitudes, tones, self.shots(400, scaled=False))

    def fit(self, data: Columns) -> Fit:
        fringe, errors = self._fringe(data)
        dose = self._length * (data["amplitude"] / self.measurement_amplitude) ** 2
        fit = fit_model(
            lambda k, contrast: np.hypot(contrast * np.exp(-k * dose), errors),
            fringe,
            errors,
            {"k": Guess(1 / self._length, unit="1/s", lower=0), "contrast": 1.0},
            allowance=0.03,
            other_starts=[{"k": 1 / each} for each in dose[1:]],
        )
        panel = self.curves(data, fit, "Coherence", logarithmic=True)
        hint = "Even the readout tone hardly dephases q2: raise setup.readout_amplitude"
        require_precision("k", fit["k"].value, fit["k"].error, 0.4, hint)
        return Fit(self._figures(fit["k"]), panel)

    def _figures(self, k: Figure) -> dict[str, Figure]:
        return {"k": k}


def _for_target(step: Experiment, k: Figure, limit: float) -> dict[str, Figure]:
    """The amplitude at which ``k`` becomes the target: it goes as the square of the amplitude."""
    target, relative = step.settings.target_k, k.error / k.value
    ratio = math.sqrt(target / k.value)
    amplitude = step.measurement_amplitude * ratio
    if amplitude > limit:
        raise CalibrationError(
            f"k = {target / 1e6:.3g} /us needs a tone of {amplitude:.3g} V, above the readout "
            f"output's limit of {limit:g} V. Lower setup.target_k, or take attenuation out of "
            "the tone's line"
        )
    return {
        "measurement_amplitude": Figure(value=amplitude, error=amplitude * relative / 2, unit="V"),
        "k": Figure(value=target, error=target * relative, unit="1/s"),
    }


class AmplitudeSearch(StrengthSearch):
    """The search, which then sets the amplitude roughly. ``limit`` is the most volts allowed."""

    gives = ("measurement_amplitude", "k")
    uses = ("target_k",)

    def __init__(self, settings: Settings, known: Figures, limit: float) -> None:
        super().__init__("tone amplitude, search", settings, known)
        self._limit = limit

    def _figures(self, k: Figure) -> dict[str, Figure]:
        return _for_target(self, k, self._limit)


class Amplitude(_Fringe):
    """k from the fringe's decay with the tone's length, and so the amplitude for the target."""

    gives = ("measurement_amplitude", "k")
    needs = ("tone_frequency",)
    uses = ("target_k",)
    axis = Variable("tone", "Length of the tone", "s")

    def __init__(self, settings: Settings, known: Figures, limit: float) -> None:
        super().__init__("tone amplitude", settings, known)
        self._limit = limit

    def plan(self) -> StepPlan:
        rate = self.settings.target_k + max(self.known.q2.decay_rate.value, 0)
        # Every tone holds the whole ring-up, so that only the steady rate is in the slope.
        lengths = self.on_grid(ringing_time(self.known) + _BEST_TIMES / rate)
        tones = [(length, self.measurement_amplitude) for length in lengths]
        return self._plan(lengths, tones, self.shots(4000))

    def fit(self, data: Columns) -> Fit:
        fringe, errors = self._fringe(data)
        times, dark = data["tone"] - data["tone"][0], self.known.q2.decay_rate
        fit = fit_model(
            lambda rate, contrast: np.hypot(contrast * np.exp(-rate * times), errors),
            fringe,
            errors,
            {"rate": 1.5 / times[-1], "contrast": fringe[0]},
            allowance=0.01,
        )
        panel = self.curves(data, fit, "Coherence")
        k = Figure(
            value=fit["rate"].value - dark.value, error=math.hypot(fit["rate"].error, dark.error)
        )
        hint = "It must be well above q2's own 1/T2: raise setup.target_k"
        require_precision("k", max(k.value, 0), k.error, 0.2, hint)
        return Fit(_for_target(self, k, self._limit), panel)


def amplitude_steps(settings: Settings, known: Figures, rig: Rig) -> Iterator[Experiment]:
    """The steps that find ``measurement_amplitude``, if ``setup.target_k`` asks for a k.

    Args:
        settings: The station's settings.
        known: The figures so far, which the caller adds to as results come.
        rig: The instruments, for the largest tone that they allow.

    Yields:
        A search and a fit, or nothing.
    """
    if settings.target_k:
        limit = rig.awg.readout.voltage_limit()
        yield AmplitudeSearch(settings, known, limit)
        yield Amplitude(settings, known, limit)
