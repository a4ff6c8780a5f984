"""The tone at which |01> and |10> agree, from the four states' reflections and no model."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from ..model.operators import Complexes, Floats

_USABLE_SIGNAL = 0.2
"""No tone is chosen whose signal is less than this part of the best."""
_RESOLVED = 6.0
"""Nor one at which a qubit shows by fewer errors, since noise alone can agree there."""
_COSTLY_MISMATCH = 0.15
"""In choosing the tone, it counts as much as a signal that is e times weaker."""
_STRAIGHT_BELOW = 0.7
"""The mismatch levels off at ±2. Below this a low polynomial follows it."""
_LEAST_CHANGE = 0.1
"""Cavities whose mismatch changes by less across their band are alike: they agree everywhere."""


def swings(levels: Complexes) -> Floats:
    """How far qubit 1 and qubit 2 move ``levels``, whose rows are |00>, |01>, |10> and |11>."""
    return np.asarray(np.abs(levels[[2, 1]] - levels[0]))


def mismatch(levels: Complexes) -> Complexes:
    """|10> less |01> of ``levels``, over the mean swing of one qubit.

    The real part lies along the signal, and is positive where qubit 1 moves the tone further.
    """
    along = np.exp(1j * np.angle(levels[3] - levels[0]))
    return np.asarray((levels[2] - levels[1]) / along / swings(levels).mean(axis=0))


@dataclass(frozen=True)
class Balance:
    """The best tone of a sweep.

    Attributes:
        tone: Counted as the sweep counts, in Hz.
        mismatch: What is left there. See `mismatch`.
        error: Of the mismatch's real part.
        slope: Of its real part, in 1/Hz. It is 0 unless the mismatch crosses zero at ``tone``.
    """

    tone: float
    mismatch: complex
    error: float
    slope: float


def best_tone(tones: Floats, levels: Complexes, errors: Floats) -> Balance:
    """Where the mismatch crosses zero with the most signal, or else where it costs the least.

    Args:
        tones: The sweep, rising, in Hz.
        levels: The field of each basis state (rows) at each tone, times any factor for each tone.
        errors: Of either quadrature of each.

    Returns:
        The tone, and the mismatch there.
    """
    apart, moved = mismatch(levels), swings(levels)
    # Qubits that move the tone opposite ways leave no signal for a mismatch to lie along.
    opposed = ((levels[1] - levels[0]) * (levels[2] - levels[0]).conj()).real < 0
    apart = np.where(opposed, 1j * np.abs(apart), apart)
    bars = np.hypot(errors[1], errors[2]) / moved.mean(axis=0)
    signal = moved.min(axis=0) / errors.mean(axis=0)
    fine = np.linspace(tones[0], tones[-1], 40 * len(tones))
    strength = np.interp(fine, tones, signal) / signal.max()
    cost = np.abs(np.interp(fine, tones, apart) / _COSTLY_MISMATCH) ** 2 - np.log(strength)
    least = np.clip(_RESOLVED / signal.max(), _USABLE_SIGNAL, 0.8)
    chosen = fine[np.where(strength >= least, cost, np.inf).argmin()]

    follows = (np.abs(apart.real) < _STRAIGHT_BELOW) & (
        signal > np.interp(chosen, tones, signal) / 2
    )
    last = int(np.clip(np.searchsorted(tones, chosen), 1, len(tones) - 1))
    first = last - 1
    while first > 0 and follows[first - 1]:
        first -= 1
    while last < len(tones) - 1 and follows[last + 1]:
        last += 1
    near = slice(first, last + 1)
    span = tones[last] - tones[first]
    x, degree = (tones[near] - chosen) / span, min(max((last - first) // 2, 1), 3)
    parts, covariance = np.polyfit(x, apart.real[near], degree, w=1 / bars[near], cov="unscaled")
    curve = Polynomial(parts[::-1])
    across = float(np.interp(chosen, tones, apart.imag))
    error, slope_error = np.sqrt(np.diag(covariance))[[-1, -2]].tolist()
    # A crossing right beside a point may fall just outside the stretch that was fitted.
    real = [float(root.real) for root in np.asarray(curve.roots(), complex) if not root.imag]
    roots = [root for root in real if x[0] - 0.1 < root < x[-1] + 0.1]
    if roots:
        root = min(roots, key=abs)
        slope = curve.deriv()(root)
        if abs(slope) > max(_LEAST_CHANGE, 4 * slope_error):
            return Balance(float(chosen + root * span), 1j * across, error, float(slope / span))
    return Balance(float(chosen), complex(curve(0), across), error, 0.0)
