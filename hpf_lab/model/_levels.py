"""The measurement step when each basis state has a complex signal of its own.

The Kraus operator stays diagonal. Its entries count from that of |01>, which is therefore 1. A
signal across the quadrature that is recorded gives the entry a random phase.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._fastmath import (
    HALF,
    LANES,
    ONE,
    Singles,
    called,
    exp,
    fill_normals,
    inlined,
    sincos,
    uniform,
)
from ._lanes import FLOOR, LARGEST_LOG_WEIGHT, skip_measurement

L = LANES
COHERENCES = ((1, 0), (3, 2), (2, 0), (3, 1), (3, 0), (2, 1))
"""The (row, column) of ρ that each of `Levels.factors` multiplies."""
LEVEL_ROWS = 6
"""Scratch space: the real parts of the entries of |00>, |10> and |11>, then the imaginary ones."""


class Levels(NamedTuple):
    """The first axis is the step, and is empty where the ideal measurement serves."""

    along: Singles
    """The signals of |00>, |10> and |11> along the recorded axis, in units of the noise."""
    across: Singles
    across_share: np.float32
    """The share of ``across`` that the state is conditioned on."""
    across_seen: np.float32
    """The share of ``across`` that the record holds."""
    dt: Singles
    spread: Singles
    """Of each qubit's detuning from shot to shot: its normal part, and its part of either sign."""
    factors: Singles
    """What the unrecorded light does to each of `COHERENCES`: real and imaginary parts."""


@called
def draw_detunings(levels: Levels, generators: NDArray[np.uint32], detunings: Singles) -> None:
    """Each shot's detuning of each qubit, in rad/s."""
    fill_normals(generators, detunings)
    for qubit in range(2):
        normal, either = levels.spread[qubit, 0], levels.spread[qubit, 1]
        for i in range(L):
            side = either if uniform(generators, i) > HALF else -either
            detunings[qubit * L + i] = normal * detunings[qubit * L + i] + side


@called
def draw(
    levels: Levels,
    n: int,
    states: Singles,
    generators: NDArray[np.uint32],
    noise: Singles,
    other_noise: Singles,
    half: Any,
    along: Singles,
    across: Singles,
) -> None:
    """Sample both quadratures of a step. ``other_noise`` becomes the record across the axis."""
    x_00, x_10, x_11 = levels.along[n, 0], levels.along[n, 1], levels.along[n, 2]
    y_00, y_10, y_11 = levels.across[n, 0], levels.across[n, 1], levels.across[n, 2]
    share, seen, zero = levels.across_share, levels.across_seen, np.float32(0)
    for i in range(L):
        pick, top = uniform(generators, i), ONE - states[5 * L + i]
        is_00, is_11, is_10 = pick <= states[i], pick > top, pick > top - states[4 * L + i]
        x = x_11 if is_11 else (x_00 if is_00 else (x_10 if is_10 else zero))
        across[i] = y_11 if is_11 else (y_00 if is_00 else (y_10 if is_10 else zero))
        along[i] = x + noise[half + np.uint64(i)]
    for i in range(L):
        signal, deviate = across[i], other_noise[half + np.uint64(i)]
        other_noise[half + np.uint64(i)] = seen * signal + deviate
        across[i] = share * signal + deviate


@inlined
def _times(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """(a + ib)(c + id)."""
    return a * c - b * d, a * d + b * c


@inlined
def _factor(factors: Singles, n: int, coherence: int) -> tuple[Any, Any]:
    return factors[n, coherence, 0], factors[n, coherence, 1]


@inlined
def _scaled(
    x: Any, y: Any, real: Any, imaginary: Any, factor: tuple[Any, Any], norm: Any
) -> tuple[Any, Any]:
    real, imaginary = _times(real, imaginary, factor[0], factor[1])
    return _times(norm * x, norm * y, real, imaginary)


@called
def measure(
    levels: Levels,
    n: int,
    s: Singles,
    along: Singles,
    across: Singles,
    drifts: Singles,
    entries: Singles,
    work: Singles,
) -> None:
    """Update the states ``s`` for the outcomes ``along`` and ``across``, and the slow noise."""
    share = levels.across_share
    for level in range(3):
        x, y = HALF * levels.along[n, level], HALF * levels.across[n, level]
        bias = x * x + share * share * y * y
        # Against |01>, the states |00>, |10> and |11> have qubit 2, both, and qubit 1 flipped.
        first = levels.dt[n] if level > 0 else np.float32(0)
        second = -levels.dt[n] if level < 2 else np.float32(0)
        sizes, phases = entries[level * L :], entries[(3 + level) * L :]
        for i in range(L):
            weight = x * along[i] + share * y * across[i] - bias
            sizes[i] = exp(min(max(weight, -LARGEST_LOG_WEIGHT), LARGEST_LOG_WEIGHT))
        for i in range(L):
            phase = y * along[i] - share * x * across[i]
            phases[i] = phase + first * drifts[i] + second * drifts[L + i]
    for i in range(3 * L):
        sine, cosine = sincos(entries[3 * L + i])
        entries[i], entries[3 * L + i] = entries[i] * cosine, entries[i] * sine

    factors = levels.factors
    f_10, f_32, f_20 = _factor(factors, n, 0), _factor(factors, n, 1), _factor(factors, n, 2)
    f_31, f_30, f_21 = _factor(factors, n, 3), _factor(factors, n, 4), _factor(factors, n, 5)
    for i in range(L):
        # The entries of |00>, |10> and |11> are a + ib, c + id and e + if.
        a, c, e = entries[i], entries[L + i], entries[2 * L + i]
        b, d, f = entries[3 * L + i], entries[4 * L + i], entries[5 * L + i]
        p00, p01 = max(s[i], FLOOR) * (a * a + b * b), max(s[L + i], FLOOR)
        p10 = max(s[4 * L + i], FLOOR) * (c * c + d * d)
        p11 = max(s[5 * L + i], FLOOR) * (e * e + f * f)
        norm = ONE / (p00 + p01 + p10 + p11)
        s[i], s[L + i], s[4 * L + i], s[5 * L + i] = p00 * norm, p01 * norm, p10 * norm, p11 * norm
        # One qubit's x + iy, with the other in |0> or |1>, is twice an element of ρ.
        s[2 * L + i], s[3 * L + i] = _scaled(s[2 * L + i], s[3 * L + i], a, -b, f_10, norm)
        x, y = _times(e, f, c, -d)
        s[6 * L + i], s[7 * L + i] = _scaled(s[6 * L + i], s[7 * L + i], x, y, f_32, norm)
        x, y = _times(c, d, a, -b)
        s[8 * L + i], s[12 * L + i] = _scaled(s[8 * L + i], s[12 * L + i], x, y, f_20, norm)
        s[9 * L + i], s[13 * L + i] = _scaled(s[9 * L + i], s[13 * L + i], e, f, f_31, norm)
        # XX, XY, YX and YY hold the coherence of |11> with |00>, and of |10> with |01>.
        xx, xy, yx, yy = s[10 * L + i], s[11 * L + i], s[14 * L + i], s[15 * L + i]
        x, y = _times(e, f, a, -b)
        outer_x, outer_y = _scaled(xx - yy, xy + yx, x, y, f_30, HALF * norm)
        inner_x, inner_y = _scaled(xx + yy, yx - xy, c, d, f_21, HALF * norm)
        s[10 * L + i], s[15 * L + i] = inner_x + outer_x, inner_x - outer_x
        s[11 * L + i], s[14 * L + i] = outer_y - inner_y, outer_y + inner_y
    skip_measurement(work)
