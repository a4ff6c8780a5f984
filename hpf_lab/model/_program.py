"""Turn a device and its controls into the arrays that the kernel steps through."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from hpf_drivers import Estimator, InputError

from ._fastmath import Singles, f32
from ._kernel import Loop, Observer, Program, Steps, Tables
from ._levels import COHERENCES, Levels
from .controls import Controls, Electronics, StepEstimator
from .device import Device
from .fields import ToneResponse, tone_response
from .operators import (
    Complexes,
    Floats,
    expm,
    initial_state,
    on_each,
    qubit_generator,
    to_coordinates,
    z_turns,
)

# All but |01>, from which the signals count.
_SIGNAL_LEVELS = [0, 2, 3]


def compile_program(device: Device, controls: Controls, initial: ArrayLike) -> Program:
    extras = controls.electronics or Electronics()
    ideal = controls.recorded.all() and not (
        device.cavities or device.has_slow_noise or any(extras.splitting) or extras.amplification
    )
    axis, response = _tone(device, controls) if not ideal else (controls.phase, None)
    program = Program(
        _singles(np.zeros(16)),
        _singles(_settled(device, extras)),
        0,
        _steps(device, controls, axis, response),
        _levels(device, controls, response),
        _loop(device, controls),
        _tables(controls),
        _observer(controls.estimator, controls.dt) if controls.estimator else _idle_observer(),
    )
    return starting_from(program, controls, initial)


def starting_from(program: Program, controls: Controls, initial: ArrayLike) -> Program:
    """``program`` with another initial state."""
    rho = _density_matrix(initial)
    # Only turns about x and z, and complex signals, take a real state to a complex one.
    twisted = controls.drive[..., ::2].any(axis=(1, 2)) | controls.z_turns.any(axis=1)
    starts_real = np.abs(rho.imag).max() < 1e-12 and not controls.frames[0].any()
    ideal = not program.levels.along.size
    return program._replace(
        initial=_singles(on_each(z_turns(controls.frames[0])) @ to_coordinates(rho)),
        real_steps=int(np.cumprod(~twisted).sum()) if starts_real and ideal else 0,
    )


def _tone(device: Device, controls: Controls) -> tuple[Floats, ToneResponse]:
    """The phase of the signal's axis in each step, and the response in a frame with that axis."""
    axis, extras = controls.phase, controls.electronics or Electronics()
    if extras.amplification:
        axis = np.full_like(axis, extras.amplification.axis)
    elif device.cavities:
        # The cavities ring on after the tone, so the axis must stay put.
        axis = np.full_like(axis, axis[controls.strength.argmax()])
    amplitudes = np.sqrt(controls.strength) * np.exp(1j * (controls.phase - axis))
    before = extras.steady_tone * np.exp(-1j * axis[0])
    return axis, tone_response(device, controls.dt, amplitudes, before)


def _to_receiver(extras: Electronics, axis: Floats, across: float) -> Floats:
    """The matrices from the quadratures along and across ``axis`` to I and Q."""
    cosine, sine = np.cos(axis), np.sin(axis)
    turns = np.stack([cosine, -across * sine, sine, across * cosine], axis=-1).reshape(-1, 2, 2)
    return np.asarray(np.asarray(extras.demodulation) @ turns)


def _received(extras: Electronics, axis: Floats, signals: Complexes) -> Floats:
    """I and Q of ``signals``, which are given in frames with ``axis``."""
    matrices = _to_receiver(
        extras, axis, extras.amplification.signal if extras.amplification else 1
    )
    return np.asarray(
        matrices[..., 0] * signals.real[:, None] + matrices[..., 1] * signals.imag[:, None]
    )


def _settled(device: Device, extras: Electronics) -> Floats:
    """I and Q under the steady tone, with the qubits at rest."""
    axis = np.array([extras.amplification.axis if extras.amplification else 0.0])
    level = device.cavities.outputs[0] / device.cavities.signal if device.cavities else 1.0
    return np.asarray(_received(extras, axis, level * extras.steady_tone * np.exp(-1j * axis))[0])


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


def _steps(
    device: Device, controls: Controls, axis: Floats, response: ToneResponse | None
) -> Steps:
    dt, drive, extras = controls.dt, controls.drive, controls.electronics or Electronics()
    k, background = device.k * controls.strength, np.zeros(len(dt), complex)
    if response:
        k = np.zeros(len(dt))  # `_levels` makes the measurement instead.
        drive = drive + (response.stark_angles / dt[:, None])[..., None] * [0, 0, 1]
        background = (response.signals if controls.electronics else response.levels)[:, 1]
    down_and_up = 1 / np.array(device.t1) + extras.relaxation
    up = down_and_up * device.thermal_population + extras.excitation
    down_and_up = down_and_up + extras.excitation
    exponents = dt[:, None, None, None] * qubit_generator(
        drive,
        down_and_up,
        device.dephasing_rates(controls.strength),
        up / np.maximum(down_and_up, 1e-300),
    )
    maps = _exponentials(exponents)
    turned = controls.z_turns.any(axis=1)
    maps[turned] = maps[turned] @ z_turns(controls.z_turns[turned])
    noise, gain = 1 / np.sqrt(8 * device.signal_rate * dt), np.broadcast_to(extras.gain, dt.shape)
    mixing = _to_receiver(extras, axis, extras.amplification.noise if extras.amplification else 1)
    return Steps(
        snr=_singles(np.sqrt(8 * device.eta * k * dt)),
        unobserved=_singles(np.exp(-np.minimum((1 - device.eta) * k * dt, 20))),
        noise=_singles(noise),
        mixing=_singles((gain * noise)[:, None, None] * mixing),
        amplifier=_singles(_response(dt, device.amplifier_time_constant)),
        coupling=_singles(_response(dt, extras.coupling_time or math.inf)),
        background=_singles(gain[:, None] * _received(extras, axis, background)),
        driven=(np.abs(drive * dt[:, None, None]) > 1e-9).any(axis=(1, 2)) | turned,
        maps=_singles(maps),
    )


def _exponentials(exponents: Floats) -> Floats:
    """Waveforms are mostly flat, so most steps repeat the one before."""
    rounded = exponents.astype(np.float32)
    changed = np.concatenate([[True], (rounded[1:] != rounded[:-1]).any(axis=(1, 2, 3))])
    return np.asarray(expm(exponents[changed])[np.cumsum(changed) - 1])


def _levels(device: Device, controls: Controls, response: ToneResponse | None) -> Levels:
    if response is None:
        flat, deep = _singles(np.zeros((0, 3))), _singles(np.zeros((0, 3, 2)))
        return Levels(flat, flat, f32(0), f32(0), _singles(np.zeros(0)), flat, deep)
    extras = controls.electronics or Electronics()
    amplified = extras.amplification
    seen = amplified.signal / amplified.noise if amplified else 1.0
    # The efficiencies of the two quadratures cannot add up to more than 1.
    conditioned_on_q = controls.electronics and (device.cavities or amplified)
    share_squared = min(seen**2, 1 / device.eta - 1) if conditioned_on_q else 0.0
    per_noise = np.sqrt(8 * device.signal_rate * controls.dt) * controls.recorded
    signals = per_noise[:, None] * (response.signals - response.signals[:, 1:2])

    # Take from the average state's exponents what the Kraus operators give on average.
    rows, columns = np.transpose(COHERENCES)
    one, other = signals[:, rows], signals[:, columns]
    recorded = (1j * (one * other.conj()).imag - np.abs(one - other) ** 2 / 2) / 4
    twist = (1 - share_squared) * signals.real * signals.imag / 4
    exponents = response.exponents[:, rows, columns] - (1 + share_squared) * recorded
    exponents -= 1j * (twist[:, rows] - twist[:, columns])
    factors = np.exp(np.maximum(exponents.real, -20) + 1j * exponents.imag)

    spread = math.sqrt(2) / np.array(device.slow_dephasing_time)
    return Levels(
        along=_singles(signals.real[:, _SIGNAL_LEVELS]),
        across=_singles(signals.imag[:, _SIGNAL_LEVELS]),
        across_share=f32(math.sqrt(share_squared)),
        across_seen=f32(seen),
        dt=_singles(controls.dt),
        spread=_singles(np.column_stack([spread, np.divide(extras.splitting, 2)])),
        factors=_singles(np.stack([factors.real, factors.imag], axis=-1)),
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
    electronics = controls.electronics or Electronics()
    return Loop(
        steps=steps,
        gate=_singles(controls.gate),
        gain=_singles(gain * dt),
        delay=int(delay),
        delay_fraction=f32(delay % 1),
        smoothing=f32(smoothing),
        offset=f32(electronics.offset),
        limits=_singles(electronics.limits),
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


@cache
def _idle_observer() -> Observer:
    return _observer(StepEstimator(range(0), Estimator(1, 1, (0, 0), (0, 0))), np.zeros(0))


def _observer(task: StepEstimator, step_lengths: Floats) -> Observer:
    dt = _uniform_step(step_lengths[task.steps], "the estimator") if task.steps else 1.0
    beliefs = task.beliefs
    strength = np.broadcast_to(task.strength, len(task.steps))
    dephasing = beliefs.dephasing + np.outer(strength - 1, [beliefs.link_dephasing, 0])
    decay = qubit_generator(np.zeros(3), beliefs.relaxation, dephasing)
    exposure = beliefs.k * strength * dt
    return Observer(
        first=task.steps.start,
        stop=task.steps.stop,
        initial=_singles(to_coordinates(initial_state(task.initial))),
        maps=_singles(_exponentials(np.concatenate([dt * decay, np.zeros((1, 2, 4, 4))]))),
        snr=_singles(np.sqrt(8 * beliefs.eta * exposure)),
        unobserved=_singles(np.exp(-np.minimum((1 - beliefs.eta) * exposure, 20))),
        per_noise=f32(math.sqrt(8 * beliefs.eta * beliefs.k * dt)),
        scale=f32(task.scale),
        shift=_singles(np.broadcast_to(task.shift, len(task.steps))),
        assumed_delay=min(round(task.assumed_delay / dt), len(task.steps)),
        actual_delay=min(round(task.actual_delay / dt), len(task.steps)),
        largest_turn=f32(min(task.max_rate * dt, math.pi)),
        response=_singles(task.response),
    )
