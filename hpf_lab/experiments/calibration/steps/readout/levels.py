"""The strong readout: its phase, length and levels."""

import cmath
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from hpf_drivers import Rig

from .....analysis.fitting import require_precision
from .....analysis.population import ground_width
from .....model.operators import Complexes
from .....results.catalogue import Figures
from .....results.figure import Cause, Figure
from .....results.settings import Settings
from .....storage import Variable
from ....shots.shot import BASIS
from ...step import Columns, Experiment, Fit, StepPlan

STATE_AXIS = Variable("state", "Prepared state: 00, 01, 10, 11")
_WANTED_NOISE = 0.25
_SHORTEST = 200e-9
_TOO_WEAK = "{digitizer} cannot tell |00> from |11>: raise setup.readout_amplitude"


def steps(
    settings: Settings, known: Figures, rig: Rig, again: bool = False
) -> Iterator[Experiment]:
    """The steps that set up the readout. They need rough π pulses and the tone's frequency.

    Args:
        settings: The station's settings.
        known: The figures so far, read afresh for each step.
        rig: Not used: every station can run these steps.
        again: Whether they have run before, at another frequency of the tone.

    Yields:
        The steps, in order.
    """
    for kind, name in ((ReadoutPhase, "readout phase"), (ReadoutLevels, "readout levels")):
        step = kind(f"{name}, retuned" if again else name, settings, known)
        step.drifts = not again
        yield step


class ReadoutPhase(Experiment):
    """The tone phase that puts the signal on I, and the shortest readout that resolves X.

    The readout is recorded in an early and a late window. The late one gives the steady signal,
    and what the early one lacks is the time lost to the cavities' ring-up. The phase is taken
    within ±π/2, so the gain carries the sign.
    """

    gives = ("tone_phase", "readout_length", "readout_gain", "readout_offset", "readout_noise")
    needs = ("tone_frequency", "time_of_flight")
    uses = ("readout_amplitude", "max_readout_length")
    axis = STATE_AXIS
    units: ClassVar = {"scatter": "V^2"}
    heralded = False

    @property
    def _edges(self) -> tuple[float, float]:
        """Where the early and the late window end."""
        whole = self.settings.on_grid(max(self.settings.max_readout_length / 2, _SHORTEST))
        return self.settings.on_grid(0.4 * whole), whole

    def plan(self) -> StepPlan:
        split, whole = self._edges
        tone = whole, self.settings.readout_amplitude
        shots = [self.shot().turn(*BASIS[i]).trigger().tone(*tone).segment() for i in (0, 3)]
        windows = (0.0, split), (split, whole)
        return StepPlan(np.array([0.0, 3.0]), {"signal": shots}, self.shots(6000, False), windows)

    def summarise(self, means: Complexes) -> dict[str, Any]:
        """The two windows differ by noise alone, however warm the qubits are."""
        return {**self.every_window(means), "scatter": np.var(means[:, 0] - means[:, 1]) / 2}

    def fit(self, data: Columns) -> Fit:
        (ground, excited), errors = self.signal(data, "signal")
        early, late = (ground - excited) / 2
        error = float(np.linalg.norm(errors[:, 1])) / math.sqrt(8)
        require_precision("the readout signal", abs(late), error, 0.05, _TOO_WEAK)
        split, whole = self._edges
        lost = split * float(np.clip(1 - (early / late).real, 0.0, 1.0))
        # A window of length t has the variance density/t, in units of the steady signal.
        density = data["signal_scatter"][0] / (1 / split + 1 / (whole - split)) / abs(late) ** 2
        # Its signal is (t − lost)/t, so the wanted noise makes a quadratic equation for t.
        instant = density / _WANTED_NOISE**2
        wanted = lost + instant / 2 + math.sqrt(instant * lost + instant**2 / 4)
        length = self.settings.on_grid(
            min(max(wanted, _SHORTEST + lost), self.settings.max_readout_length)
        )
        share = max(1 - lost / length, 0.05)
        sign = math.copysign(1, late.real)
        turn = -cmath.phase(sign * late)
        return Fit(
            {
                "tone_phase": Figure(value=self.known.tone_phase.value + turn, unit="rad"),
                "readout_length": Figure(value=length, unit="s"),
                "readout_gain": Figure(value=sign * abs(late) * share, error=error, unit="V"),
                # Rough, since a constant part of the tone turns with the phase.
                "readout_offset": Figure(value=(ground + excited)[1].real / 2, unit="V"),
                "readout_noise": Figure(value=math.sqrt(density / length) / share),
            }
        )

    def causes(self, data: Columns) -> Iterator[Cause]:
        levels, errors = self.signal(data, "signal")
        if (np.abs(levels) < 5 * np.abs(errors)).all():
            yield Cause(
                "{digitizer} sees nothing but noise in either state",
                "Check that the tone's source and the amplifiers are on, and the cables",
            )
        else:
            yield Cause(
                "a signal arrives, but it hardly depends on the qubits",
                "Bring the tone nearer to the cavities, or raise setup.readout_amplitude",
            )


class BasisReadout(Experiment):
    """The readout of the four basis states, at its final phase and length."""

    axis = STATE_AXIS

    def _plan(self, trace: str, shots: int) -> StepPlan:
        segments = [self.shot().turn(*turns).read() for turns in BASIS]
        return StepPlan(np.arange(4.0), {trace: segments}, shots)

    def summarise(self, means: Complexes) -> dict[str, Any]:
        """``width`` means something for the ground state alone."""
        gain = self.known.readout_gain.value
        guess = max(self.known.readout_noise.value, 0.02) * abs(gain)
        width = ground_width(-math.copysign(1, gain) * means[:, -1].real, guess)
        return {**super().summarise(means), "width": width}


class ReadoutLevels(BasisReadout):
    """The readout's gain, offset and noise, and where the excited states lie from |00>."""

    gives = (
        "readout_gain",
        "readout_offset",
        "readout_noise",
        "readout_flip",
        "herald_direction",
        "herald_distance",
    )
    needs = ("tone_frequency", "tone_phase", "readout_length", "time_of_flight")
    uses = ("readout_amplitude",)
    heralded = False

    def plan(self) -> StepPlan:
        return self._plan("signal", self.shots(2500, scaled=False))

    def fit(self, data: Columns) -> Fit:
        levels, errors = self.signal(data, "signal")
        ground, excited = levels.real[[0, 3]]
        gain, error = (ground - excited) / 2, math.hypot(*errors.real[[0, 3]]) / 2
        require_precision("the readout signal", abs(gain), error, 0.05, _TOO_WEAK)
        # Between |01> and |10>, which on an arc is not the direction of |11>.
        direction = cmath.phase(levels[1:3].mean() - levels[0])
        nearest = ((levels[1:] - levels[0]) * cmath.exp(-1j * direction)).real.min()
        return Fit(
            {
                "readout_gain": Figure(value=gain, error=error, unit="V"),
                "readout_offset": Figure(value=(ground + excited) / 2, error=error, unit="V"),
                "readout_noise": Figure(value=data["signal_width"][0] / abs(gain)),
                "readout_flip": Figure(value=np.abs(levels[1:3] - levels[0]).mean(), unit="V"),
                "herald_direction": Figure(value=direction, unit="rad"),
                "herald_distance": Figure(value=max(nearest, 0.0), error=2 * error, unit="V"),
            }
        )
