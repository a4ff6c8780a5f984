"""From calibrated figures to the model's `Device`, and back."""

import math
from typing import Any

from ..model.cavities import Cavities
from ..model.device import Device
from ..model.figures import CAVITY_FIGURES, FIGURES, DeviceFigure
from .catalogue import Figures
from .figure import QUBITS, Figure
from .readout import is_warm

_SHORTEST_RING_UP = 4e-9
# A smaller arc or Stark shift changes F by under 0.001.
_LEAST_ARC = 0.02
_LEAST_STARK_SHIFT = 20e3


def _shows(figures: Figures, name: str, least: float) -> bool:
    return name in figures and abs(figures[name].value) > max(least, 5 * figures[name].error)


def _arc_name(figures: Figures) -> str:
    """Calibrations of earlier releases took the arc that Q sees for the field's."""
    return "field_arc" if "field_arc" in figures else "signal_arc"


def _keys(figure: DeviceFigure) -> list[str]:
    return [f"{qubit}_{figure.key}" for qubit in QUBITS] if figure.per_qubit else [figure.key]


def cavities_from(figures: Figures) -> Cavities | None:
    """The cavities behind ``figures``, with no loss between them, or None if none show.

    If the tone could not be swept, they are the two equal cavities that give the same ring-up,
    arc and sign of the Stark shift.
    """
    swept = [figure for figure in CAVITY_FIGURES if figure.name != "transmission"]
    if all(key in figures for figure in swept for key in _keys(figure)):
        values: dict[str, Any] = {x.name: [figures[key].value for key in _keys(x)] for x in swept}
        return Cavities(**values | {"tone": values["tone"][0]})
    stark = figures.q2.stark_shift.value
    if _shows(figures, _arc_name(figures), _LEAST_ARC):
        arc = abs(figures[_arc_name(figures)].value)
    elif _shows(figures, "q2_stark_shift", _LEAST_STARK_SHIFT):
        arc = min(figures.k.value / (math.tau * abs(stark)), 2 * _LEAST_ARC)
    else:
        return None
    filtered = figures.amplifier_time_constant.value
    ring_up = max(figures.ring_up_time.value - filtered, _SHORTEST_RING_UP)
    return Cavities.matched(ring_up, math.copysign(2 * math.atan(arc), -stark))


def efficiency(figures: Figures) -> Figure:
    """η from ``figures``: the record's rate over the part of k that lies along the signal.

    k is qubit 2's, whose flip moves the field by 1 − mismatch/2 along the signal and by the arc
    across it. Noise that only the digitizer sees does not count.
    """
    rate, k, extra = figures.eta_k, figures.k, figures.digitizer_noise
    arc, mismatch = figures.get(_arc_name(figures), figures.field_arc), figures.signal_mismatch
    along = 1 - mismatch.value / 2
    swing = along**2 + arc.value**2
    eta = rate.value / k.value * swing * (1 + extra.value)
    relative = math.hypot(
        rate.error / rate.value,
        k.error / k.value,
        2 * arc.value * arc.error / swing,
        along * mismatch.error / swing,
        extra.error / (1 + extra.value),
    )
    return Figure(value=eta, error=eta * relative)


def device_of(figures: Figures) -> Device:
    """The model with these ``figures``. A rate within two errors of zero counts as absent."""
    times, values = lifetimes(figures), dict[str, Any]()
    for figure in FIGURES:
        if figure.is_lifetime:
            found = (times.get(key) for key in _keys(figure))
            each = [time.value if time else math.inf for time in found]
        else:
            found = (figures.get(key) for key in _keys(figure))
            each = [min(max(x.value if x else 0.0, 0.0), figure.most) for x in found]
        values[figure.name] = tuple(each) if figure.per_qubit else each[0]
    # Beside slow noise, Tφ counts even if it is uncertain. The fringe's fit trades one against the
    # other, so leaving it out would flatter the qubit.
    pure = (q.decay_rate.value - q.relaxation_rate.value / 2 for q in figures.qubits)
    values["t_phi"] = tuple(
        1 / rate
        if time == math.inf and rate > 0 and times.get(f"{q}_slow_dephasing_time")
        else time
        for q, rate, time in zip(QUBITS, pure, values["t_phi"], strict=True)
    )
    if not is_warm(figures):
        del values["thermal_population"]
    values["amplifier_time_constant"] = figures.amplifier_time_constant.value
    return Device(**values, cavities=cavities_from(figures))


def lifetimes(figures: Figures) -> dict[str, Figure | None]:
    """T1, T2, Tφ and the Gaussian T2* in ``figures``; None for one that was too long to see."""
    times: dict[str, Figure | None] = {}
    for qubit in QUBITS:
        one, two = figures.of(qubit).relaxation_rate, figures.of(qubit).decay_rate
        rates = {
            "t1": (one.value, one.error),
            "t2": (two.value, two.error),
            "t_phi": (two.value - one.value / 2, math.hypot(two.error, one.error / 2)),
        }
        if slow := figures.get(f"{qubit}_slow_dephasing_rate"):
            rates["slow_dephasing_time"] = slow.value, slow.error
        for name, (rate, error) in rates.items():
            seen = rate > 2 * error
            times[f"{qubit}_{name}"] = (
                Figure(value=1 / rate, error=error / rate**2, unit="s") if seen else None
            )
    return times
