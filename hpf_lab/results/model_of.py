"""From calibrated figures to the model's `Device`, and back."""

import math
from dataclasses import replace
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
    if _shows(figures, "signal_arc", _LEAST_ARC):
        arc = abs(figures.signal_arc.value)
    elif _shows(figures, "q2_stark_shift", _LEAST_STARK_SHIFT):
        arc = min(figures.k.value / (math.tau * abs(stark)), 2 * _LEAST_ARC)
    else:
        return None
    ring_up = max(figures.ring_up_time.value, _SHORTEST_RING_UP)
    return Cavities.matched(ring_up, math.copysign(2 * math.atan(arc), -stark))


def efficiency(figures: Figures) -> Figure:
    """η from ``figures``: the record's rate over k, less what the arc and the digitizer take."""
    rate, k = figures.eta_k, figures.k
    arc, extra = figures.signal_arc, figures.digitizer_noise
    eta = rate.value / k.value * (1 + arc.value**2) * (1 + extra.value)
    relative = math.hypot(
        rate.error / rate.value,
        k.error / k.value,
        2 * arc.value * arc.error / (1 + arc.value**2),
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
    if not is_warm(figures):
        del values["thermal_population"]
    return Device(**values, cavities=cavities_from(figures))


def figures_assuming(figures: Figures, **changes: Any) -> dict[str, Figure]:
    """``figures``, with ``changes`` made to the fields of their `Device`."""
    device, values = replace(device_of(figures), **changes), dict[str, float]()
    for figure in FIGURES:
        if figure.name in changes and not figure.is_lifetime:
            value = getattr(device, figure.name)
            values |= zip(_keys(figure), value if figure.per_qubit else [value], strict=True)
    for qubit, t1, t_phi, slow in zip(
        QUBITS, device.t1, device.t_phi, device.slow_dephasing_time, strict=True
    ):
        if {"t1", "t_phi"} & set(changes):
            values[f"{qubit}_relaxation_rate"] = 1 / t1
            values[f"{qubit}_decay_rate"] = 0.5 / t1 + 1 / t_phi
        if "slow_dephasing_time" in changes:
            values[f"{qubit}_slow_dephasing_rate"] = 1 / slow
    return {**figures, **{name: Figure(value=value) for name, value in values.items()}}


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
