"""The drive that a multiplier makes of the offsets behind the loop's gate, and ahead of it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .....analysis.fitting import Guess, fit_model, strongest_rate
from .....model.operators import Complexes, Floats, expm, qubit_generator
from .....results.catalogue import Figures
from .....results.figure import QUBITS, Cause, Figure
from .....results.settings import Settings
from ....shots.loop_offsets import with_gated_offsets_cancelled, y_volts_per_rate
from ...step import Columns, Fit, StepPlan
from .base import BURST, CUT, GAIN, READS, LoopStep, gain_channel, opened_for

_LENGTH = 1e-6
_NOISE_VARIANCE = 0.7
"""Of the turn, in rad², that the amplifier's noise makes at the longest cut of `GateOffset`."""


class LoopOffset(LoopStep):
    """With the gate shut only the multiplier's own offset turns the qubit, in step with the gain.

    Args:
        qubit: ``q1`` or ``q2``.
        settings: The station's settings.
        known: The figures so far.
        again: Whether this is the second pass. With the cancellation on, it is a null measurement.
    """

    gives = ("q_offset_cancel",)
    needs = ("q_pi_amplitude", "q_y_gain")
    uses = ()
    axis = GAIN

    def __init__(self, qubit: str, settings: Settings, known: Figures, again: bool) -> None:
        super().__init__(f"{qubit} loop offset{', cancelled' if again else ''}", settings, known)
        self.qubit, self._again, self.drifts = qubit, again, again

    def plan(self) -> StepPlan:
        qubit, length = self.qubit, self.settings.on_grid(_LENGTH)
        gains = self.largest_gain(qubit) * 2.0 ** np.arange(-4 if self._again else -12, 1)
        traces = {
            f"{qubit}_{name}": [
                self.shot().hold(length, **{gain_channel(qubit): gain}).turn_one(qubit, turn).read()
                for gain in gains
            ]
            for name, turn in READS.items()
        }
        return StepPlan(gains, traces, self.shots(500 if self._again else 250, scaled=False))

    def fit(self, data: Columns) -> Fit:
        qubit, gains, length = self.qubit, data["gain"], self.settings.on_grid(_LENGTH)
        measured, errors = self.phasor(data, qubit)
        relaxation = max(self.known.of(qubit).relaxation_rate.value, 0.0)
        dephasing = max(self.known.of(qubit).decay_rate.value - relaxation / 2, 0.0)

        def phasor(turn_per_volt: float, contrast: float, tilt: float) -> Complexes:
            drive = np.outer(turn_per_volt * gains / length, [0, 1, 0])
            state = expm(length * qubit_generator(drive, relaxation, dephasing))[:, :, 0]
            turned = state[:, 0] - state[:, 1] + 1j * state[:, 2]
            return np.asarray(contrast * np.exp(1j * tilt) * turned)

        guesses = {
            "turn_per_volt": Guess(strongest_rate(measured, gains), 1 / gains[-1]),
            "contrast": Guess(1.0),
            "tilt": Guess(0.0),
        }
        fit = fit_model(phasor, measured, errors, guesses, allowance=0.06)
        panel = self.curves(data, fit, "Bloch component", ("z", "x"), logarithmic=True)
        per_turn = y_volts_per_rate(self.settings, self.known, qubit) / length
        before = self.known.of(qubit).offset_cancel.value
        cancel = fit.derived(lambda turn_per_volt, **_: before + turn_per_volt * per_turn, "V/V")
        return Fit({f"{qubit}_offset_cancel": cancel}, panel)

    def causes(self, data: Columns) -> Iterator[Cause]:
        sizes = np.abs(self.phasor(data, self.qubit)[0])
        if sizes[-1] < 0.5 * sizes[0]:
            yield Cause(
                "The gain scrambles the qubit although the gate is shut, so noise gets through",
                "Check the switch, and the level and polarity of the gate's marker",
            )


class GateOffset(LoopStep):
    """A null of the offset ahead of the gate, which reaches the qubit delayed and low-passed.

    The gate opens with the cancellation on, and the gain is cut after a swept time. What is left
    of the turn corrects the cancellation's size and, if the offset is large, its timing.
    """

    gives = ("q_gate_cancel", "loop_delay", "loop_time_constant", "loop_lag")
    needs = (
        "q_pi_amplitude",
        "q_y_gain",
        "q_offset_cancel",
        "q_loop_gain",
        "signal_offset",
        "loop_lag",
    )
    uses = ()
    axis = CUT
    drifts = True

    def _gain(self, qubit: str) -> float:
        unit = self.known.get(f"{qubit}_unit_gain", Figure(value=self.settings.gain_limit / 16))
        return min(
            unit.value * math.sqrt(_NOISE_VARIANCE * BURST / _LENGTH), self.largest_gain(qubit)
        )

    def plan(self) -> StepPlan:
        delay, time_constant = self.lag
        rising = delay + max(time_constant, 20e-9) * np.array([0.5, 1.5, 3.5])
        cuts = self.on_grid([0, *rising, rising[-1] + 0.4 * _LENGTH, rising[-1] + 0.8 * _LENGTH])
        traces = {}
        for qubit in QUBITS:
            channel = gain_channel(qubit)
            for name, turn in READS.items():
                shots = (
                    self.shot().hold(cut, gate=1.0, **{channel: self._gain(qubit)}) for cut in cuts
                )
                traces[f"{qubit}_{name}"] = [
                    with_gated_offsets_cancelled(
                        segment, self.settings, self.known, {qubit: segment.waveform(channel)}
                    )
                    for segment in (shot.turn_one(qubit, turn).read() for shot in shots)
                ]
        return StepPlan(cuts, traces, self.shots(1800, scaled=False))

    def fit(self, data: Columns) -> Fit:
        cuts, (delay, time_constant) = data["cut"], self.lag
        phasors, errors = map(np.array, zip(*(self.phasor(data, q) for q in QUBITS), strict=True))
        angles, spreads = np.unwrap(np.angle(phasors)), np.abs(errors / phasors) / math.sqrt(2)
        # The burst's timing enters as two more points, so a small offset leaves it as it is. The
        # delay's point is the mixture with the time constant whose error is independent of that.
        late, slow, both = (
            self.known[f"loop_{x}"].error for x in ("delay", "time_constant", "lag")
        )
        slope = (
            np.clip((both**2 - late**2 - slow**2) / (2 * late * slow), -0.99, 0.99) * late / slow
        )

        def priors(delay: float, time_constant: float) -> list[float]:
            return [delay - slope * time_constant, time_constant]

        def turns(delay_now: float, time_constant_now: float, **each: float) -> Floats:
            rows = []
            for qubit in QUBITS:
                real = each[f"{qubit}_cancel"] * opened_for(cuts, delay_now, time_constant_now)
                played = self.known.of(qubit).gate_cancel.value * opened_for(
                    cuts, delay, time_constant
                )
                rate = self._gain(qubit) / y_volts_per_rate(self.settings, self.known, qubit)
                rows.append(each[f"{qubit}_tilt"] + rate * (real - played))
            return np.array([*np.ravel(rows), *priors(delay_now, time_constant_now)])

        guesses = {
            "delay_now": Guess(delay, BURST, "s"),
            "time_constant_now": Guess(time_constant, BURST, "s", lower=0.0),
        }
        for qubit in QUBITS:
            guesses[f"{qubit}_cancel"] = Guess(self.known.of(qubit).gate_cancel.value, 1.0, "V/V")
            guesses[f"{qubit}_tilt"] = Guess(0.0)
        # The shape's allowance is in radians, so it is added to the angles' errors alone.
        sigma = [*np.hypot(spreads, 0.01).ravel(), math.sqrt(late**2 - (slope * slow) ** 2), slow]
        fit = fit_model(turns, [*angles.ravel(), *priors(delay, time_constant)], sigma, guesses)
        shown = replace(fit, measured=angles, sigma=spreads, fitted=fit.fitted[:-2])
        figures = {f"{qubit}_gate_cancel": fit[f"{qubit}_cancel"] for qubit in QUBITS} | {
            "loop_delay": fit["delay_now"],
            "loop_time_constant": fit["time_constant_now"],
            "loop_lag": fit.derived(lambda **x: x["delay_now"] + x["time_constant_now"], "s"),
        }
        return Fit(figures, self.curves(data, shown, "Turn that is left (rad)", QUBITS))

    def causes(self, data: Columns) -> Iterator[Cause]:
        yield Cause(
            "The offset ahead of the switch does not pass the loop as one delay and one low-pass "
            "would let it",
            "Null the offset on I ahead of the switch, so that its shape matters less",
        )
