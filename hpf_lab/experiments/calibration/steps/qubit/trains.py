"""The pulses themselves: trains of them amplify the errors of their phase and amplitude."""

import math
from collections.abc import Iterable

import numpy as np

from hpf_drivers import Segment

from ....._base.errors import CalibrationError
from .....analysis.fitting import Guess, fit_model, require_precision
from .....analysis.tomography import Turn
from .....model.operators import Floats
from .....results.catalogue import Figures
from .....results.figure import Figure
from .....results.settings import Settings
from .....storage import Variable
from ....shots.qubit_pulse import pulse_volts
from ....shots.shot import FLIP, Z_TO_X
from ...step import Columns, Fit, StepPlan
from .base import QubitStep

_PULSES: dict[str, Turn] = {"x180": FLIP, "x90": (math.pi / 2, 0.0), "y90": Z_TO_X}
_HALF_TURNS = (3, 7)
"""The long train gives the precision, and the short one tells which of its fringes is right."""
_TRAINS = {f"{pulse}_by_{turns}": (pulse, turns) for pulse in _PULSES for turns in _HALF_TURNS}
_SCALE_REACH = 0.12
_PAIRS = {"one_pair": 1, "three_pairs": 3}
_DRAG_REACH = 0.07
"""In pulse lengths. The DRAG term then reaches a fifth of the pulse's peak."""


class _Train(QubitStep):
    def train(
        self, figures: dict[str, Figure], turns: Iterable[Turn], scale: float = 1.0
    ) -> Segment:
        """The pulses that ``figures`` give for ``turns``, times ``scale``, and then the readout."""
        known = self.known | figures
        volts = np.concatenate([pulse_volts(self.settings, known, self.qubit, x) for x in turns])
        return self.drive(self.shot(), len(volts) / self.settings.sample_rate, scale * volts).read()


class Drag(_Train):
    """A π pulse and its opposite undo each other only if DRAG cancels the third level's phase.

    Args:
        qubit: ``q1`` or ``q2``.
        settings: The station's settings, with a smooth pulse.
        known: The figures so far, with the carrier on the qubit.
    """

    gives = ("q_drag",)
    uses = ("pulse_length", "pulse_shape", "sample_rate")
    axis = Variable("drag", "DRAG coefficient", "s")

    def __init__(self, qubit: str, settings: Settings, known: Figures) -> None:
        super().__init__(qubit, "DRAG", settings, known)

    def plan(self) -> StepPlan:
        drags = _DRAG_REACH * self.settings.pulse_length * np.linspace(-1, 1, 11)
        traces = {
            name: [
                self.train(
                    {f"{self.qubit}_drag": Figure(value=drag)}, pairs * [FLIP, (-math.pi, 0.0)]
                )
                for drag in drags
            ]
            for name, pairs in _PAIRS.items()
        }
        return StepPlan(drags, traces, self.shots(500, scaled=False))

    def _turn_per_drag(self) -> float:
        """How far one pair turns the qubit, in radians per second of DRAG, to first order."""
        unit_drag = self.known | {f"{self.qubit}_drag": Figure(value=1.0)}
        volts = pulse_volts(self.settings, unit_drag, self.qubit, FLIP)
        angles = math.pi * volts / volts.real.sum()
        turned = np.cumsum(angles.real) - angles.real / 2
        return float(2 * angles.imag @ np.cos(turned))

    def fit(self, data: Columns) -> Fit:
        drags, (signal, errors) = data["drag"], self.signals(data, _PAIRS)
        turns = self._turn_per_drag() * np.array([[pairs] for pairs in _PAIRS.values()])

        def fringe(drag: float, swing: float, middle: float, stretch: float) -> Floats:
            return np.asarray(middle + swing * np.cos(stretch * turns * (drags - drag)))

        swing = float(np.ptp(signal)) / 2
        guesses = {
            "drag": Guess(0.0, drags[-1], "s"),
            "swing": Guess(swing),
            "middle": Guess(0.0, swing),
            "stretch": Guess(1.0, lower=0.5, upper=1.5),
        }
        starts = [
            {"drag": drag, "swing": sign * swing, "middle": (signal.max() + signal.min()) / 2}
            for drag in drags
            for sign in (1, -1)
        ]
        fit = fit_model(fringe, signal, errors, guesses, allowance=0.1 * swing, other_starts=starts)
        curves, drag = self.curves(data, fit, "Signal (V)", list(_PAIRS)), fit["drag"]
        if not abs(fit["swing"].value) > 4 * fit["swing"].error:
            raise CalibrationError(
                f"{{digitizer}} sees no effect of the {self.qubit} pulses. Check the drive, and "
                f"repeat the steps from '{self.qubit} Rabi' on"
            )
        if not abs(drag.value) + 2 * drag.error < drags[-1]:
            raise CalibrationError(
                f"no DRAG coefficient within {drags[-1] * 1e9:.2g} ns clearly cancels the pulse's "
                "phase error, so the pulse is too short for this transmon. Raise setup.pulse_length"
            )
        return Fit({f"{self.qubit}_drag": drag}, curves)


class PulseTrains(_Train):
    """The amplitudes of the π and π/2 pulses on x and of the π/2 pulse on y, each on its own.

    Args:
        qubit: ``q1`` or ``q2``.
        settings: The station's settings.
        known: The figures so far, with each amplitude right to a tenth.
    """

    gives = ("q_pi_amplitude", "q_y_gain", "q_half_pi_scale")
    needs = ("q_drag",)
    uses = ("pulse_length", "pulse_shape", "sample_rate")
    axis = Variable("scale", "Amplitude, as a share of the last one")
    drifts = True

    def __init__(self, qubit: str, settings: Settings, known: Figures) -> None:
        super().__init__(qubit, "pi train", settings, known)

    def plan(self) -> StepPlan:
        top = np.clip(0.99 * self.settings.drive_limit / self.peak({}), 1, 1 + _SCALE_REACH)
        scales = np.linspace(top - 2 * _SCALE_REACH, top, 8)
        traces = {
            name: [self.train({}, _count(pulse, turns) * [_PULSES[pulse]], x) for x in scales]
            for name, (pulse, turns) in _TRAINS.items()
        }
        return StepPlan(scales, traces, self.shots(200, scaled=False))

    def fit(self, data: Columns) -> Fit:
        scales, (signal, errors) = data["scale"], self.signals(data, _TRAINS)
        loss = (
            (self.own.relaxation_rate.value + self.own.decay_rate.value)
            / 2
            * self.settings.pulse_length
        )

        def fringes(swing: float, middle: float, **right_scale: float) -> Floats:
            waves = [
                math.exp(-loss * _count(pulse, turns))
                * np.cos(math.pi * turns * scales / right_scale[pulse])
                for pulse, turns in _TRAINS.values()
            ]
            return middle + swing * np.array(waves)

        swing = float(np.ptp(signal)) / 2
        guesses = {"swing": Guess(swing), "middle": Guess(0.0, swing)}
        guesses |= {pulse: Guess(1.0) for pulse in _PULSES}
        middle = (signal.max() + signal.min()) / 2
        starts = [
            {"swing": sign * swing, "middle": middle, "x180": whole, "x90": half, "y90": half}
            for sign in (1, -1)
            for whole in np.linspace(0.85, 1.15, 7)
            for half in np.linspace(0.85, 1.15, 7)
        ]
        fit = fit_model(
            fringes, signal, errors, guesses, allowance=0.05 * swing, other_starts=starts
        )
        curves, qubit = self.curves(data, fit, "Signal (V)", list(_TRAINS)), self.qubit
        for pulse in _PULSES:
            hint = "Raise setup.readout_amplitude"
            require_precision(f"the {pulse} pulse", fit[pulse].value, fit[pulse].error, 0.02, hint)
        amplitude = self.own.pi_amplitude.value
        half, y_gain = self.own.half_pi_scale.value, self.own.y_gain.value
        figures = {
            f"{qubit}_pi_amplitude": fit.derived(lambda x180, **_: amplitude * x180, "V"),
            f"{qubit}_y_gain": fit.derived(lambda x90, y90, **_: y_gain * x90 / y90),
            f"{qubit}_half_pi_scale": fit.derived(lambda x180, x90, **_: half * x90 / x180),
        }
        self.require_headroom(figures)
        return Fit(figures, curves)


def _count(pulse: str, half_turns: int) -> int:
    """How many of ``pulse`` make that many half turns."""
    return round(half_turns * math.pi / _PULSES[pulse][0])
