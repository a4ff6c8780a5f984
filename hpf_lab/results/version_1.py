"""All that sets a calibration of format version 1 apart.

It had fits in place of steps, square pulses, one offset in the loop, and only a rough measure of
the excited population.
"""

import math
from typing import Any

from .catalogue import Figures
from .curves import Curves
from .figure import QUBITS, Figure
from .readout import Readout, population_shows
from .settings import Settings


def is_version_1(readout: Readout) -> bool:
    """Whether the calibration that ``readout`` belongs to was taken as version 1."""
    return bool(readout.counts) and not readout.levels


def with_steps(fields: dict[str, Any]) -> dict[str, Any]:
    """The ``fields`` of a calibration, with a step for each of its fits."""
    fields, steps = dict(fields), list[dict[str, Any]]()
    for fit in fields.pop("fits", ()):
        curves = Curves.model_validate(fit)
        steps.append(
            {
                "name": curves.name,
                "curves": [curves],
                "readout": fields.get("readout") if curves.name == "readout response" else None,
                **{key: fields[key] for key in ("timestamp", "simulated") if key in fields},
            }
        )
    return {"steps": steps, **fields}


def with_gate_offsets(figures: Figures, settings: Settings, simulated: bool) -> Figures:
    """``figures``, with the loop's one offset put on its side of the gate."""
    found = Figures(figures)
    for qubit in QUBITS if "q1_loop_gain" in figures and "q1_gate_cancel" not in figures else ():
        own = figures.of(qubit)
        # The digitizer's offset lies ahead of the gate. Only a simulated one leaked past it.
        per_rate = own.pi_amplitude.value * settings.pulse_length / math.pi
        gated = figures.signal_offset.value * own.loop_gain.value * per_rate
        found[f"{qubit}_gate_cancel"] = Figure(value=gated, unit="V/V")
        if simulated:
            found[f"{qubit}_gate_cancel"] = own.offset_cancel
            found[f"{qubit}_offset_cancel"] = Figure(value=0.0, unit="V/V")
    return found


def highest_population(figures: Figures) -> float:
    """The upper end of the excited population in ``figures``, or 0 if none shows."""
    found = figures.thermal_population
    return min(found.value + 2 * found.error, 0.5) if population_shows(found) else 0.0


def bound(found: float, figures: Figures, readout: Readout) -> float:
    """The bound on F that was ``found``, allowing for a population that was not undone."""
    if readout.excited:
        return found
    # Mixed references inflate each qubit's Pauli operators by 1/(1 − 2p), and F − 1/4 is a sum of
    # products of two.
    return min(found, 0.25 + (found - 0.25) * (1 - 2 * highest_population(figures)) ** 2)


def population_caveats(figures: Figures) -> list[str]:
    """What the population in ``figures`` does to results that the analysis cannot undo."""
    if not highest_population(figures):
        return []
    return [
        f"the calibration found an excited population of about "
        f"{figures.thermal_population.value:.1%} in each qubit, by a method to which a narrow "
        "amplifier reads the same. Unless the run was heralded, tomography overstates the fidelity "
        "and the concurrence, and only the verdict and its bound allow for that. Calibrate again"
    ]
