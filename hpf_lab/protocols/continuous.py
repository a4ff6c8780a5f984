"""Direct feedback, dθ = P(t) dV: the ASLO gain curve and the constant gain."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from hpf_drivers import Curve

from ..model.average import AverageDynamics, start_of
from ..model.device import Device
from ..model.operators import FIDELITY, Floats, expm

_KNOTS = 201


def natural_gain(device: Device) -> float:
    """P(0) from |++>: the scale of every useful gain."""
    return 4 * device.eta * device.k


def aslo_gain(device: Device, duration: float, initial: str = "plus") -> Curve:
    """The P(t) that raises the average fidelity fastest at each time, ignoring the loop's lag.

    dF/dt is a P − b P², so P = a/2b. That is the paper's P_opt with the mean of ρ(t-,t0) and
    ρ(t0,t+), which relaxation makes differ.
    """
    dynamics = AverageDynamics(device)
    # Near b = 0 the best move is a finite pulse and a/2b diverges; a gain curve gives up there.
    least_curvature = 0.02 / (8 * device.eta * device.k)

    def gain(state: Floats) -> float:
        slope, curvature = dynamics.gain_terms(state)
        return slope * max(curvature, 0.0) / (2 * max(curvature, least_curvature) ** 2)

    # Dense where the gain still changes, however long the run.
    times = np.expm1(np.linspace(0, math.log1p(device.k * duration), _KNOTS)) / device.k
    times[-1] = duration
    solution = solve_ivp(
        lambda _, state: dynamics.generator(gain(state)) @ state / device.k,
        (0.0, device.k * duration),
        start_of(initial),
        method="LSODA",
        t_eval=device.k * times,
        rtol=1e-8,
        atol=1e-11,
    )
    return Curve(times, [gain(state) for state in solution.y.T])


def best_constant_gain(device: Device, duration: float, initial: str = "plus") -> float:
    """The constant P with the highest fidelity at ``duration``, ignoring the loop's lag."""
    dynamics, start = AverageDynamics(device), start_of(initial)

    def loss(log_gain: float) -> float:
        generator = dynamics.generator(natural_gain(device) * math.exp(log_gain))
        return -float(FIDELITY @ expm(duration * generator) @ start)

    best = minimize_scalar(loss, bounds=(-6.0, 1.5), method="bounded")
    return natural_gain(device) * math.exp(best.x)


def constant_steady_state(gain: float, k: float, eta: float) -> float:
    """The fidelity that a constant gain P ≠ 0 settles at, without decoherence.

    >>> round(constant_steady_state(1e-3, k=1e6, eta=1.0), 4)  # 9/11 as P -> 0
    0.8182
    """
    rates = 16 * k**2 * eta
    return (gain**2 + rates * (1 + 8 * eta)) / (3 * gain**2 + rates * (3 + 8 * eta))
