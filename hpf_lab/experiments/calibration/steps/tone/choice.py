"""Choosing the tone for two fitted cavities, and what the mismatch that is left costs."""

import math
from dataclasses import replace

import numpy as np

from ....._base.errors import CalibrationError
from ....._base.units import with_error
from .....analysis.fitting import ModelFit
from .....analysis.reflection import Cavity, CavityPair
from .....model.average import AverageDynamics
from .....model.device import Device
from .....model.operators import FIDELITY
from .....protocols import Protocol
from .....results.catalogue import Figures
from .....results.figure import QUBITS, Figure

CAVITY_FIGURES = tuple(
    f"{qubit}_{name}" for qubit in QUBITS for name in ("cavity_frequency", "kappa", "chi")
)
_NEGLIGIBLE_MISMATCH = 0.01
_LARGEST_MISMATCH = 0.15
"""It costs about 0.01 in F, and the signal scale would refuse much more."""


def cavities_of(known: Figures) -> CavityPair:
    """The cavities in ``known``. Before they are found, ordinary ones by which to count time."""
    if known.keys() >= set(CAVITY_FIGURES):
        return CavityPair.named(**{name: known[name].value for name in CAVITY_FIGURES})
    tone = known.tone_frequency.value
    return CavityPair(Cavity(tone - 6e6, 20e6, 1e6), Cavity(tone + 6e6, 20e6, 1e6))


def chosen_tone(fit: ModelFit) -> dict[str, Figure]:
    """Choose the tone.

    Args:
        fit: Of both cavities, with parameters named as `CAVITY_FIGURES`.

    Returns:
        ``tone_frequency``, counted as the fit counts, and ``tone_mismatch`` there. The frequency
        has an error only if it is a point of balance, and not just a good choice.

    Raises:
        CalibrationError: If no tone brings |01> and |10> near enough.
    """
    pair = CavityPair.named(**fit.values)
    if pair.first.chi * pair.second.chi < 0:
        raise CalibrationError(
            "the two dispersive shifts have opposite signs, so no tone makes |01> and |10> agree. "
            "Both qubits must lie on the same side of their cavities"
        )

    def mismatch(tone: float) -> Figure:
        return fit.derived(lambda **values: float(CavityPair.named(**values).mismatch(tone)))

    def is_balanced(tone: float) -> bool:
        found = mismatch(tone)
        return abs(found.value) < max(2.5 * found.error, _NEGLIGIBLE_MISMATCH)

    tone, error = pair.strongest_tone(), 0.0
    # Cavities that are alike agree everywhere, and a crossing would only be that of the noise.
    if not all(is_balanced(tone + side * pair.width / 2) for side in (-1, 0, 1)):
        if (balanced := pair.balanced_tone()) is None:
            tone = pair.closest_tone()
        else:
            tone, error = balanced, mismatch(balanced).error / abs(pair.mismatch_slope(balanced))
    left = mismatch(tone)
    if abs(left.value) - 2 * left.error > _LARGEST_MISMATCH:
        stronger, weaker = QUBITS if left.value > 0 else QUBITS[::-1]
        raise CalibrationError(
            f"no tone makes |01> and |10> agree: at best {stronger} moves the reflection by "
            f"{abs(left.value):.0%} more than {weaker} does. Match their dispersive shifts "
            f"({abs(pair.first.chi) / 1e6:.3g} and {abs(pair.second.chi) / 1e6:.3g} MHz), or tune "
            "the cavities further apart"
        )
    return {"tone_frequency": Figure(value=tone, error=error, unit="Hz"), "tone_mismatch": left}


def mismatch_figures(mismatch: Figure, known: Figures) -> tuple[dict[str, Figure], str]:
    """Price a mismatch δ, which lets the tone dephase |01> from |10> at δ²k.

    Args:
        mismatch: The distance from |01> to |10>, over the swing of one qubit.
        known: The figures so far, for the device on which `continuous` is priced.

    Returns:
        The figure ``tone_mismatch_cost``, and a sentence that states it. It is the expected fall
        in F, so it counts the error of the mismatch as well as its value.
    """
    device = Device(
        k=known.k.value,
        eta=known.eta.value,
        t_phi=(1 / max(known.q1.decay_rate.value, 1), 1 / max(known.q2.decay_rate.value, 1)),
        link_dephasing=max(known.link_dephasing.value, 0),
    )
    table = Protocol("continuous", 1.5 / device.k).design(device)

    def fidelity(squared: float) -> float:
        worse = replace(device, link_dephasing=device.link_dephasing + squared)
        return float(FIDELITY @ AverageDynamics(worse).evolve(table, np.array([table.duration]))[0])

    squared = mismatch.value**2 + mismatch.error**2
    cost = fidelity(0) - fidelity(squared)
    spread = mismatch.error * math.hypot(2 * mismatch.value, math.sqrt(2) * mismatch.error)
    percent = with_error(100 * round(mismatch.value, 6) + 0.0, 100 * mismatch.error)
    return (
        {"tone_mismatch_cost": Figure(value=cost, error=cost * spread / squared)},
        f"|01> and |10> differ by {percent} % of one qubit's signal, which costs about {cost:.1g} "
        "in F",
    )
