"""What a station's settings and calibrated figures allow a design."""

import math

from hpf_drivers.controller import multiplier_volts

from ..protocols import Constraints
from .catalogue import Figures
from .figure import QUBITS
from .settings import Settings

# The rest of the drive is kept for the tone's constant part, which it cancels too.
_SHARE_OF_THE_RANGE = 0.9


def _largest_gain(settings: Settings, figures: Figures) -> float:
    gains = []
    for qubit in QUBITS:
        if f"{qubit}_loop_gain" in figures:
            own = figures.of(qubit)
            cancel = abs(own.offset_cancel.value) + abs(own.gate_cancel.value)
            volts = min(settings.gain_limit, settings.drive_limit / max(cancel, 1e-9))
            per_gain = multiplier_volts(1.0, figures.signal_gain.value, own.loop_gain.value)
            gains.append(_SHARE_OF_THE_RANGE * volts / abs(float(per_gain)))
    return min(gains, default=math.inf)


def _largest_strength(settings: Settings, figures: Figures) -> float:
    # Calibration may find that the qubits do not stand the strongest tone.
    allowed = [settings.max_strength]
    if figures.safe_strength.is_known:
        allowed.append(figures.safe_strength.value)
    if settings.tone_limit:
        amplitude = settings.tone_amplitude(figures)
        allowed.append((1 - 1e-6) * (settings.tone_limit / amplitude) ** 2)
    return max(min(allowed), 1.0)


def constraints_of(settings: Settings, figures: Figures) -> Constraints:
    """All that a design must keep to on a station with ``settings``, as far as ``figures`` tell."""
    constraints = Constraints(
        latency=settings.lookup_latency(figures),
        pulse_length=settings.pulse_length,
        grid=settings.grid,
        max_gain=_largest_gain(settings, figures),
        max_strength=_largest_strength(settings, figures),
    )
    return constraints.within(settings.controller) if settings.controller else constraints
