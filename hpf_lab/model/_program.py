"""Turn a device and its controls into the arrays that the kernel steps through."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hpf_drivers import Estimator, InputError

from ._fastmath import Singles, f32
from ._kernel import Loop, Observer, Program, Steps, Tables
from .controls import Controls, StepEstimator
from .device import Device
from .operators import Complexes, Floats, expm, initial_state, qubit_generator, to_coordinates


def compile_program(device: Device, controls: Controls, initial: ArrayLike) -> Program:
    rho = _density_matrix(initial)
    # Only drives about x and z take a real state to a complex one.
    stays_real = np.cumprod(~controls.drive[..., ::2].any(axis=(1, 2)))
    return Program(
        _singles(to_coordinates(rho)),
        int(stays_real.sum()) if np.abs(rho.imag).max() < 1e-12 else 0,
        _steps(device, controls),
        _loop(device, controls),
        _tables(controls),
        _observer(controls),
    )


def _density_matrix(state: ArrayLike) -> Complexes:
    rho = np.asarray(state, dtype=complex)
    physical = (
        rho.shape == (4, 4)
        and np.allclose(rho, rho.conj().T)
        and math.isclose(rho.trace().real, 1, abs_tol=1e-6)
        and np.linalg.eigvalsh(rho)[0] > -1e-6
    )
    if not physical:
        raise InputError("the initial state must be a 4 by 4 density matrix of trace 1")
    return rho


def _singles(values: ArrayLike) -> Singles:
    return np.array(values, dtype=np.float32, order="C")


def _response(dt: float | Floats, time_constant: float) -> Floats:
    """How far a first-order low-pass moves towards its input in one step."""
    return np.asarray(-np.expm1(-dt / time_constant) if time_constant else np.ones_like(dt))


def _steps(device: Device, controls: Controls) -> Steps:
    dt, k = controls.dt, device.k * controls.strength
    exponents = dt[:, None, None, None] * qubit_generator(
        controls.drive,
        1 / np.array(device.t1),
        device.dephasing_rates(controls.strength),
        device.thermal_population,
    )
    # Waveforms are mostly flat, so most steps repeat the one before.
    rounded = exponents.astype(np.float32)
    changed = np.concatenate([[True], (rounded[1:] != rounded[:-1]).any(axis=(1, 2, 3))])
    return Steps(
        snr=_singles(np.sqrt(8 * device.eta * k * dt)),
        unobserved=_singles(np.exp(-np.minimum((1 - device.eta) * k * dt, 20))),
        noise=_singles(1 / np.sqrt(8 * device.eta * device.k * dt)),
        cos_phase=_singles(np.cos(controls.phase)),
        sin_phase=_singles(np.sin(controls.phase)),
        amplifier=_singles(_response(dt, device.amplifier_time_constant)),
        driven=np.count_nonzero(controls.drive, axis=(1, 2)) > 0,
        maps=_singles(expm(exponents[changed])[np.cumsum(changed) - 1]),
    )


def _uniform_step(dt: Floats, user: str) -> float:
    if not np.allclose(dt, dt[0], rtol=1e-6, atol=0):
        raise InputError(f"the steps must be of one length while {user} is in use")
    return float(dt[0])


def _loop(device: Device, controls: Controls) -> Loop:
    active = np.flatnonzero(controls.gain.any(axis=1))
    steps = int(active[-1]) + 1 if active.size else 0
    dt = _uniform_step(controls.dt[: max(steps, 1)], "the loop")
    smoothing = float(_response(dt, device.time_constant))
    # A turn comes half a step after the middle of the measurement that it follows. Matching the
    # loop's mean lag, with that half step counted, makes the scheme second order in dt.
    lag = (device.delay + device.time_constant) / dt
    delay = min(max(lag - 0.5 - (1 - smoothing) / smoothing, 0.0), steps)
    following = np.concatenate([controls.gain[1:], [[0.0, 0.0]]])
    gain = controls.gain + min(lag, 0.5) * (following - controls.gain)
    return Loop(
        steps=steps,
        gate=_singles(controls.gate),
        gain=_singles(gain * dt),
        delay=int(delay),
        delay_fraction=f32(delay % 1),
        smoothing=f32(smoothing),
    )


def _tables(controls: Controls) -> Tables:
    dt, lookups = controls.dt, controls.lookups
    bins = np.array([len(lookup.angles) for lookup in lookups], dtype=np.int64)
    weight, pulse = np.zeros((2, len(dt)))
    decide = np.full(len(dt), -1, dtype=np.int64)
    edges = np.zeros((len(lookups), bins.max(initial=1)))
    angles = np.zeros((*edges.shape, 2))
    for number, lookup in enumerate(lookups):
        weight[lookup.window] = dt[lookup.window] / dt[lookup.window].sum()
        pulse[lookup.pulse] = dt[lookup.pulse] / dt[lookup.pulse].sum()
        decide[lookup.window[-1]] = number
        edges[number, : len(lookup.edges)] = lookup.edges
        angles[number, : len(lookup.angles)] = lookup.angles
    return Tables(
        _singles(weight), decide, _singles(pulse), bins, _singles(edges), _singles(angles)
    )


def _observer(controls: Controls) -> Observer:
    task = controls.estimator or StepEstimator(range(0), Estimator(1, 1, (0, 0), (0, 0)))
    dt = _uniform_step(controls.dt[task.steps], "the estimator") if task.steps else 1.0
    beliefs = task.beliefs
    decay = qubit_generator(np.zeros((2, 3)), beliefs.relaxation, beliefs.dephasing)
    maps = expm(np.array([dt * decay, 0 * decay]))
    return Observer(
        first=task.steps.start,
        stop=task.steps.stop,
        initial=_singles(to_coordinates(initial_state(task.initial))),
        maps=_singles(maps),
        snr=f32(math.sqrt(8 * beliefs.eta * beliefs.k * dt)),
        unobserved=f32(math.exp(-min((1 - beliefs.eta) * beliefs.k * dt, 20))),
        scale=f32(task.scale),
        shift=f32(task.shift),
        assumed_delay=min(round(task.assumed_delay / dt), len(task.steps)),
        actual_delay=min(round(task.actual_delay / dt), len(task.steps)),
        largest_turn=f32(min(task.max_rate * dt, math.pi)),
        response=_singles(task.response),
    )
