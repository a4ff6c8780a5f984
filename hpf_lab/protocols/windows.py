"""Measure for a window, then look an angle up: the discrete ASLO and threshold protocols."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import erfc, softmax

from hpf_drivers import Window

from ..model.average import COSINE_ROW, LEVELS, SINE_ROW, AverageDynamics, turned_sum
from ..model.operators import FIDELITY, Floats, expm
from .constraints import Constraints

Rule = Callable[[Floats, float], tuple[Floats, Floats]]
"""From the state split by level, and the spread of ΔV, to bin edges and angles."""

_BINS = 256
# With no coherence left the sign of a turn is free; this makes it the sign of ΔV.
_TIE_BREAK = 1e-12


def aslo_rule(parts: Floats, spread: float) -> tuple[Floats, Floats]:
    """For each ΔV, the angle that gives the conditioned average state the highest fidelity."""
    bounds = np.linspace(-1, 1, _BINS + 1) * (1 + 4.5 * spread)
    middles = (bounds[1:] + bounds[:-1]) / 2
    # Normalised bin by bin, so that a ΔV far from every level still gets a sensible angle.
    likelihoods = softmax(-0.5 * (np.subtract.outer(middles, LEVELS) / spread) ** 2, axis=1)
    states = likelihoods @ parts
    sine = states @ SINE_ROW + _TIE_BREAK * np.sign(middles)
    return bounds[1:-1], np.arctan2(sine, states @ COSINE_ROW + _TIE_BREAK) / 2


def threshold_rule(fixed: float | None = None) -> Rule:
    """A turn by sign(ΔV)·π/2 when abs(ΔV) is above V_T: ``fixed``, or the best of each step."""

    def rule(parts: Floats, spread: float) -> tuple[Floats, Floats]:
        state = parts.sum(axis=0)
        threshold = fixed
        if threshold is None:
            threshold = optimal_threshold(FIDELITY @ state, spread, outside=state[0] + state[5])
        if threshold == 0:
            return np.zeros(1), np.array([-1, 1]) * math.pi / 2
        return np.array([-threshold, threshold]), np.array([-1, 0, 1]) * math.pi / 2

    return rule


def optimal_threshold(fidelity: float, spread: float, outside: float | None = None) -> float:
    """V_T = σ² arccosh[(2F / outside) exp(1/2σ²)], or 0 where the argument is below 1.

    Args:
        spread: σ = 1/√(8ηkΔt).
        outside: The population of |00> and |11>; 1 − F when the singlet is empty.
    """
    outside = 1 - fidelity if outside is None else outside
    # In logarithms: the argument overflows for long windows and is infinite at F = 1.
    log_argument = math.log(2 * max(fidelity, 1e-300) / max(outside, 1e-16)) + 0.5 / spread**2
    if log_argument <= 0:
        return 0.0
    return spread**2 * (log_argument + math.log1p(math.sqrt(-math.expm1(-2 * log_argument))))


def threshold_steady_state(threshold: float, window: float, k: float, eta: float) -> float:
    """The fidelity that a fixed V_T settles at, neglecting coherences and decoherence."""
    width = 1 / math.sqrt(4 * eta * k * window)
    false_alarm = 4 * erfc(threshold / width)
    caught = erfc((threshold + 1) / width) + erfc((threshold - 1) / width)
    return float(caught / (caught + false_alarm)) if false_alarm else 1.0


def design_windows(
    dynamics: AverageDynamics,
    state: Floats,
    start: float,
    lengths: Sequence[float],
    rule: Rule,
    constraints: Constraints,
) -> tuple[tuple[Window, ...], Floats]:
    """Follow the average ``state`` through windows from ``start`` on. Returns them, and it."""
    wait = constraints.latency + constraints.pulse_length / 2
    maps = {length: dynamics.window_maps(length, wait) for length in set(lengths)}
    rest_of_pulse = expm(constraints.pulse_length / 2 * dynamics.idle)
    windows = []
    for length in lengths:
        parts = maps[length] @ state
        edges, angles = rule(parts, dynamics.spread(length))
        state = rest_of_pulse @ turned_sum(parts, dynamics.bin_weights(edges, length), angles)
        windows.append(Window(start, start + length, edges, angles))
        start += length + constraints.dead_time
    return tuple(windows), state
