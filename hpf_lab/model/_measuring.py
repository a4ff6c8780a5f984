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
_WEAK_SIGNAL = f32(0.16)
"""Below this half signal, the short series are worth a try."""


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
def _terms(step: Step, level: int, share: Any) -> tuple[Any, ...]:
    """Half of ``level``'s signals, the same times ``share``, and the time for each detuning."""
    x, y = HALF * step.signals[0, level], HALF * step.signals[1, level]
    return x, y, share * x, share * y, step.dt * f32(level // 3), step.dt * f32(level % 3 - 1)


@inlined
def _logarithm(work: Singles, i: int, terms: tuple[Any, ...], real: bool) -> tuple[Any, Any]:
    """The real and imaginary parts of the logarithm of an entry."""
    x, y, shared_x, shared_y, first, second = terms
    along, across = work[ALONG + i], work[ACROSS + i]
    size = x * along - (x * x + shared_y * shared_y)
    if real:
        return size, ZERO
    phase = first * work[DETUNING + i] + second * work[DETUNING + L + i]
    return size + shared_y * across, phase + y * along - shared_x * across


@inlined
def _small_entry(work: Singles, i: int, at: int, terms: tuple[Any, ...], real: bool) -> Any:
    """Returns the larger part of its logarithm, by which the caller must check the series."""
    size, phase = _logarithm(work, i, terms, real)
    if real:
        work[at + i] = small_exp(size)
        return abs(size)
    entry, (sine, cosine) = small_exp(size), small_sincos(phase)
    work[at + i], work[at + 3 * L + i] = entry * cosine, entry * sine
    return max(abs(size), abs(phase))


@inlined
def _small_entries(work: Singles, terms: Any, real: bool) -> Any:
    large = False
    for i in range(L):
        first = _small_entry(work, i, ENTRIES, terms[0], real)
        second = _small_entry(work, i, ENTRIES + L, terms[1], real)
        third = _small_entry(work, i, ENTRIES + 2 * L, terms[2], real)
        large |= max(first, second, third) > SMALL
    return not large


@called
def weigh(work: Singles, step: Step, share: np.float32, real: bool) -> None:
    """The `ENTRIES` for the outcomes and the detunings. If ``real``, the imaginary parts stay 0."""
    terms = _terms(step, 0, share), _terms(step, 3, share), _terms(step, 4, share)
    if abs(terms[0][0]) < _WEAK_SIGNAL:
        if real and _small_entries(work, terms, True):
            return
        if not real and _small_entries(work, terms, False):
            return
    sizes, phases = ENTRIES, ENTRIES + 3 * L
    for i in range(L):
        for entry in range(3):
            at = entry * L + i
            work[sizes + at], work[phases + at] = _logarithm(work, i, terms[entry], False)
    for i in range(3 * L):
        work[sizes + i] = exp(min(max(work[sizes + i], -_LARGEST_LOG_WEIGHT), _LARGEST_LOG_WEIGHT))
    if not real:
        for i in range(3 * L):
            size, (sine, cosine) = work[sizes + i], sincos(work[phases + i])
            work[sizes + i], work[phases + i] = size * cosine, size * sine
