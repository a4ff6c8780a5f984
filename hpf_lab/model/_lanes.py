"""The exact maps of one time step, each a vectorised loop over `LANES` shots.

Coordinate ``4 * a + b`` of shot ``lane`` is ``state[(4 * a + b) * LANES + lane]``. Constant
strides in one flat array let the compiler prove that the loops are safe to vectorise.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._fastmath import (
    HALF,
    LANES,
    ONE,
    TWO,
    ZERO,
    Singles,
    atan2,
    exp,
    f32,
    inlined,
    normal_pair,
    sincos,
    uniform,
)

L = LANES
# Keeps decayed coordinates out of the denormal range, where processors are slow.
_FLOOR = f32(1e-18)
_LEAST_LOG_WEIGHT = f32(-20)


@inlined
def draw_outcomes(
    state: Singles, generators: NDArray[np.uint32], snr: Any, outcome: Singles, idle: Singles
) -> None:
    """Sample the record exactly: an eigenvalue of X times ``snr``, plus unit noise.

    ``idle`` gets the noise of the quadrature that carries no signal.
    """
    for i in range(L):
        pick = uniform(generators, i)
        level = snr if pick <= state[i] else ZERO
        level = -snr if pick > ONE - state[5 * L + i] else level
        noise, other = normal_pair(generators, i)
        outcome[i] = level + noise
        idle[i] = other


@inlined
def measure(state: Singles, outcome: Singles, snr: Any, unobserved: Any) -> None:
    """The Kraus update for ``outcome``, then the dephasing by the lost part of the signal."""
    bias = f32(0.25) * snr * snr
    unobserved_twice = unobserved * unobserved * unobserved * unobserved
    for i in range(L):
        tilt = HALF * snr * outcome[i]
        largest = max(abs(tilt) - bias, ZERO)
        up = exp(max(tilt - bias - largest, _LEAST_LOG_WEIGHT))
        middle = exp(max(-largest, _LEAST_LOG_WEIGHT))
        down = exp(max(-tilt - bias - largest, _LEAST_LOG_WEIGHT))
        p00 = max(state[i], _FLOOR) * up * up
        p01 = max(state[L + i], _FLOOR) * middle * middle
        p10 = max(state[4 * L + i], _FLOOR) * middle * middle
        p11 = max(state[5 * L + i], _FLOOR) * down * down
        norm = ONE / (p00 + p01 + p10 + p11)
        state[i], state[L + i] = p00 * norm, p01 * norm
        state[4 * L + i], state[5 * L + i] = p10 * norm, p11 * norm

        with_up = up * middle * norm * unobserved
        with_down = down * middle * norm * unobserved
        for axis in range(2, 4):
            state[axis * L + i] *= with_up
            state[4 * axis * L + i] *= with_up
            state[(4 + axis) * L + i] *= with_down
            state[(4 * axis + 1) * L + i] *= with_down

        inner = HALF * middle * middle * norm
        outer = HALF * up * down * norm * unobserved_twice
        keep, mix = inner + outer, inner - outer
        xx, xy = state[10 * L + i], state[11 * L + i]
        yx, yy = state[14 * L + i], state[15 * L + i]
        state[10 * L + i], state[15 * L + i] = keep * xx + mix * yy, keep * yy + mix * xx
        state[11 * L + i], state[14 * L + i] = keep * xy - mix * yx, keep * yx - mix * xy


@inlined
def _row(maps: Singles, step: int, qubit: int, row: int) -> tuple[Any, Any, Any, Any]:
    return (
        maps[step, qubit, row, 0],
        maps[step, qubit, row, 1],
        maps[step, qubit, row, 2],
        maps[step, qubit, row, 3],
    )


@inlined
def _dot(row: Any, p0: Any, p1: Any, x: Any, y: Any) -> Any:
    return _FLOOR + row[0] * p0 + row[1] * p1 + row[2] * x + row[3] * y


@inlined
def _evolve_qubit(
    state: Singles, maps: Singles, step: int, qubit: int, own: int, other: int
) -> None:
    to_p0, to_p1 = _row(maps, step, qubit, 0), _row(maps, step, qubit, 1)
    to_x, to_y = _row(maps, step, qubit, 2), _row(maps, step, qubit, 3)
    for spectator in range(4):
        for lane in range(L):
            i = spectator * other + lane
            p0, p1, x, y = state[i], state[own + i], state[2 * own + i], state[3 * own + i]
            state[i] = _dot(to_p0, p0, p1, x, y)
            state[own + i] = _dot(to_p1, p0, p1, x, y)
            state[2 * own + i] = _dot(to_x, p0, p1, x, y)
            state[3 * own + i] = _dot(to_y, p0, p1, x, y)


@inlined
def evolve(state: Singles, maps: Singles, step: int) -> None:
    """Drive and decoherence, the same for every shot: a 4 by 4 map on each qubit."""
    _evolve_qubit(state, maps, step, 0, 4 * L, L)
    _evolve_qubit(state, maps, step, 1, L, 4 * L)


@inlined
def decay(state: Singles, maps: Singles, step: int) -> None:
    """`evolve` for a step with no drive, where populations mix and coherences only shrink."""
    stay0, fall = maps[step, 0, 0, 0], maps[step, 0, 0, 1]
    rise, stay1, shrink = maps[step, 0, 1, 0], maps[step, 0, 1, 1], maps[step, 0, 2, 2]
    other_stay0, other_fall = maps[step, 1, 0, 0], maps[step, 1, 0, 1]
    other_rise, other_stay1 = maps[step, 1, 1, 0], maps[step, 1, 1, 1]
    other_shrink = maps[step, 1, 2, 2]
    for i in range(L):
        for b in range(4):
            p0, p1 = state[b * L + i], state[(4 + b) * L + i]
            scale = ONE if b < 2 else other_shrink
            state[b * L + i] = _FLOOR + scale * (stay0 * p0 + fall * p1)
            state[(4 + b) * L + i] = _FLOOR + scale * (rise * p0 + stay1 * p1)
        for a in range(4):
            p0, p1 = state[4 * a * L + i], state[(4 * a + 1) * L + i]
            scale = ONE if a < 2 else shrink
            state[4 * a * L + i] = _FLOOR + scale * (other_stay0 * p0 + other_fall * p1)
            state[(4 * a + 1) * L + i] = _FLOOR + scale * (other_rise * p0 + other_stay1 * p1)
        for a in range(2, 4):
            for b in range(2, 4):
                state[(4 * a + b) * L + i] = _FLOOR + shrink * other_shrink * state[(4 * a + b) * L + i]


@inlined
def _turn_qubit(state: Singles, angles: Singles, first: int, own: int, other: int) -> None:
    for lane in range(L):
        sine, cosine = sincos(angles[first + lane])
        for spectator in range(4):
            i = spectator * other + lane
            p0, p1, x = state[i], state[own + i], state[2 * own + i]
            moved = HALF * ((ONE - cosine) * (p0 - p1) + sine * x)
            state[i], state[own + i] = p0 - moved, p1 + moved
            state[2 * own + i] = cosine * x + sine * (p0 - p1)


@inlined
def turn(state: Singles, angles: Singles) -> None:
    """Turn each qubit of each shot about y, by ``angles[qubit * LANES + lane]``."""
    _turn_qubit(state, angles, 0, 4 * L, L)
    _turn_qubit(state, angles, L, L, 4 * L)


@inlined
def best_angle(state: Singles, i: int) -> Any:
    """The common turn about y that gives shot ``i`` the highest fidelity."""
    zz = state[i] + state[5 * L + i] - state[L + i] - state[4 * L + i]
    zx_and_xz = state[2 * L + i] - state[6 * L + i] + state[8 * L + i] - state[9 * L + i]
    return HALF * atan2(zx_and_xz, state[10 * L + i] - zz)


@inlined
def lane_fidelity(state: Singles, i: int) -> Any:
    populations = state[L + i] + state[4 * L + i]
    return f32(0.25) * (TWO * populations + state[10 * L + i] + state[15 * L + i])
