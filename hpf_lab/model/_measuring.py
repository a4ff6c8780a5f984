"""Drawing a step's record, and the Kraus operator that goes with it.

The record is one level's signal plus Gaussian noise, which is exact at any step size. A signal
across the quadrature that is recorded gives the level's entry a random phase.
"""

from typing import Any

import numpy as np

from ._fastmath import (
    HALF,
    LANES,
    ONE,
    SMALL,
    ZERO,
    Singles,
    called,
    exp,
    f32,
    fill_normals,
    inlined,
    sincos,
    small_exp,
    small_sincos,
    uniform,
)
from ._layout import (
    ACROSS,
    ALONG,
    CHARGE,
    DETUNING,
    ENTRIES,
    GENERATOR,
    LEAKED,
    LEVEL,
    NOISE,
    OTHER_GENERATOR,
    OTHER_NOISE,
    SEEN,
    SIGNAL,
    Step,
)

L = LANES
_LARGEST_LOG_WEIGHT = f32(20)


@called
def draw_noise(work: Singles, n: int, both: bool) -> None:
    """Step ``n``'s deviates along the axis, and if ``both``, across it."""
    if n % 2:
        for i in range(L):
            work[NOISE + i] = work[NOISE + L + i]
            work[OTHER_NOISE + i] = work[OTHER_NOISE + L + i]
    else:
        fill_normals(work, GENERATOR, NOISE)
        if both:
            fill_normals(work, OTHER_GENERATOR, OTHER_NOISE)


@called
def draw_detunings(work: Singles, spread: Singles) -> None:
    """Each shot's detuning of each qubit, in rad/s."""
    draw_noise(work, 0, False)
    for qubit in range(2):
        normal, either = spread[qubit, 0], spread[qubit, 1]
        for i in range(L):
            side = either if uniform(work, GENERATOR + i) > HALF else -either
            work[DETUNING + qubit * L + i] = normal * work[NOISE + qubit * L + i] + side


@inlined
def draw_levels(work: Singles) -> None:
    """A level for each shot, by its populations."""
    for i in range(L):
        pick, top = uniform(work, GENERATOR + i), ONE - work[5 * L + i]
        inner = f32(3) if pick > top - work[4 * L + i] else ONE
        work[LEVEL + i] = f32(4) if pick > top else (ZERO if pick <= work[i] else inner)


@inlined
def _signal_of(level: Any, signals: tuple[Any, Any, Any]) -> Any:
    inner = signals[1] if level == 3 else ZERO
    return signals[2] if level == 4 else (signals[0] if level == 0 else inner)


@inlined
def draw_outcomes(work: Singles, step: Step, share: Any, seen: Any, leaked: bool) -> None:
    """Add each shot's level's signals to the noise. ``leaked`` says if any qubit may be in |2>."""
    signals = step.signals
    along = signals[0, 0], signals[0, 3], signals[0, 4]
    across = signals[1, 0], signals[1, 3], signals[1, 4]
    for i in range(L):
        level, deviate = work[LEVEL + i], work[OTHER_NOISE + i]
        work[ALONG + i] = work[SEEN + i] = _signal_of(level, along) + work[NOISE + i]
        signal = _signal_of(level, across)
        work[ACROSS + i], work[SEEN + L + i] = share * signal + deviate, seen * signal + deviate
    if not leaked:
        return
    for i in range(L):
        higher = int(f32(3) * work[LEAKED + i] + work[LEAKED + L + i])
        if higher:
            lower = int(work[LEVEL + i])
            work[SEEN + i] += signals[0, lower + higher] - signals[0, lower]
            work[SEEN + L + i] += seen * (signals[1, lower + higher] - signals[1, lower])


@inlined
def receive(work: Singles, step: Step, row: int) -> None:
    """Pass the outcomes through the low-pass and the high-pass, to I (``row`` 0) or Q."""
    a, b, background = step.mixing[row, 0], step.mixing[row, 1], step.background[row]
    rate, coupling = step.amplifier, step.coupling
    signal, charge = SIGNAL + row * L, CHARGE + row * L
    if rate == ONE and not coupling:
        for i in range(L):
            work[signal + i] = a * work[SEEN + i] + b * work[SEEN + L + i] + background
        return
    for i in range(L):
        wanted, held = a * work[SEEN + i] + b * work[SEEN + L + i] + background, work[charge + i]
        amplified = (ONE - rate) * (work[signal + i] + held) + rate * wanted
        held += coupling * (amplified - held)
        work[signal + i], work[charge + i] = amplified - held, held


@inlined
def _exponents(work: Singles, at: int, step: Step, level: int, share: Any, real: bool) -> bool:
    """The logarithm of ``level``'s entry. Returns whether any shot's is beyond `SMALL`."""
    x, y = HALF * step.signals[0, level], HALF * step.signals[1, level]
    shared_x, shared_y = share * x, share * y
    bias = x * x + shared_y * shared_y
    # The phase that the detunings give against |01>.
    first, second = step.dt * f32(level // 3), step.dt * f32(level % 3 - 1)
    large = False
    for i in range(L):
        along, across = work[ALONG + i], work[ACROSS + i]
        size = work[at + i] = x * along - bias + (ZERO if real else shared_y * across)
        large |= abs(size) > SMALL
        if not real:
            phase = first * work[DETUNING + i] + second * work[DETUNING + L + i]
            phase = work[at + 3 * L + i] = phase + y * along - shared_x * across
            large |= abs(phase) > SMALL
    return large


@inlined
def _all_exponents(work: Singles, step: Step, share: Any, real: bool) -> bool:
    return (
        _exponents(work, ENTRIES, step, 0, share, real)
        | _exponents(work, ENTRIES + L, step, 3, share, real)
        | _exponents(work, ENTRIES + 2 * L, step, 4, share, real)
    )


@called
def weigh(work: Singles, step: Step, share: np.float32, real: bool) -> None:
    """The `ENTRIES` for the outcomes and the detunings. If ``real``, their real parts alone."""
    sizes, phases = ENTRIES, ENTRIES + 3 * L
    if (
        _all_exponents(work, step, share, True)
        if real
        else _all_exponents(work, step, share, False)
    ):
        for i in range(3 * L):
            limited = min(max(work[sizes + i], -_LARGEST_LOG_WEIGHT), _LARGEST_LOG_WEIGHT)
            work[sizes + i] = exp(limited)
        if real:
            return
        for i in range(3 * L):
            size, (sine, cosine) = work[sizes + i], sincos(work[phases + i])
            work[sizes + i], work[phases + i] = size * cosine, size * sine
    elif real:
        for i in range(3 * L):
            work[sizes + i] = small_exp(work[sizes + i])
    else:
        for i in range(3 * L):
            size, (sine, cosine) = small_exp(work[sizes + i]), small_sincos(work[phases + i])
            work[sizes + i], work[phases + i] = size * cosine, size * sine
