"""Single-precision functions and random numbers that the compiler can vectorise.

Calls into the C maths library would make the loops over shots scalar. These are plain series,
accurate to about 1e-6, with no branch that cannot become a select.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])
Singles = NDArray[np.float32]
f32 = np.float32
u32 = np.uint32
u64 = np.uint64

LANES = 64
"""Shots advanced side by side. Their states stay within the first-level cache."""

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nnan", "ninf", "nsz", "arcp"},
}


def called(function: _Function, **options: bool) -> _Function:
    """For use from compiled code only, which spares compiling a way in from Python."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**wrappers, **options, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    return called(function, forceinline=True)


def compiled(function: _Function, **options: object) -> _Function:
    """An entry point, cached on disk."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS | options)(function))
    except RuntimeError:
        # A read-only install with no writable cache compiles in each process.
        return cast(_Function, numba.njit(**_OPTIONS | options)(function))


ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
PI, TAU, LN2 = f32(math.pi), f32(math.tau), f32(math.log(2))

_EXP = tuple(f32(1 / math.factorial(n)) for n in range(6, -1, -1))
_SIN = tuple(f32((-1) ** n / math.factorial(2 * n + 1)) for n in range(5, -1, -1))
_COS = tuple(f32((-1) ** n / math.factorial(2 * n)) for n in range(6, -1, -1))
_ATANH = tuple(f32(1 / (2 * n + 1)) for n in range(3, -1, -1))
_ATAN = tuple(f32((-1) ** n / (2 * n + 1)) for n in range(6, -1, -1))


@inlined
def _series(x: Any, coefficients: Any) -> Any:
    total = coefficients[0]
    for n in range(1, len(coefficients)):
        total = total * x + coefficients[n]
    return total


@inlined
def exp(x: Any) -> Any:
    """For -80 < x < 80."""
    whole = np.rint(x * (ONE / LN2))
    scale = np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)
    return scale * _series(x - whole * LN2, _EXP)


@inlined
def log(x: Any) -> Any:
    """For normal x > 0."""
    # Splitting at sqrt(1/2) keeps the mantissa near 1, where the series is quickest.
    exponent = np.int32(np.int32(f32(x).view(np.int32) - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(f32(x).view(np.int32) - (exponent << np.int32(23))).view(np.float32)
    ratio = (mantissa - ONE) / (mantissa + ONE)
    return f32(exponent) * LN2 + TWO * ratio * _series(ratio * ratio, _ATANH)


@inlined
def sincos(angle: Any) -> tuple[Any, Any]:
    half = HALF * (angle - TAU * np.rint(angle * (ONE / TAU)))
    sine = half * _series(half * half, _SIN)
    cosine = _series(half * half, _COS)
    return TWO * sine * cosine, ONE - TWO * sine * sine


@inlined
def atan2(y: Any, x: Any) -> Any:
    ratio = min(abs(x), abs(y)) / max(max(abs(x), abs(y)), f32(1e-30))
    halved = ratio / (ONE + np.sqrt(ONE + ratio * ratio))
    angle = TWO * halved * _series(halved * halved, _ATAN)
    angle = HALF * PI - angle if abs(y) > abs(x) else angle
    angle = PI - angle if x < ZERO else angle
    return -angle if y < ZERO else angle


@inlined
def seed_lanes(generators: NDArray[np.uint32], key: Any, first_shot: int, stream: int) -> None:
    """Give each shot streams 0 and 1 of its own (SplitMix64), whichever thread runs it."""
    for lane in range(LANES):
        for half in range(2):
            z = u64(key) + u64(4 * (first_shot + lane) + 2 * stream + half + 1) * u64(
                0x9E3779B97F4A7C15
            )
            z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
            z = z ^ (z >> u64(31))
            generators[2 * half * LANES + lane] = u32(z)
            generators[(2 * half + 1) * LANES + lane] = u32(z >> u64(32))


@inlined
def uniform(generators: NDArray[np.uint32], lane: int) -> Any:
    """One step of a lane's xoshiro128+ generator (Blackman and Vigna), as a number in (0, 1]."""
    a, b = generators[lane], generators[LANES + lane]
    c, d = generators[2 * LANES + lane], generators[3 * LANES + lane]
    top_bits = np.int32(u32(a + d) >> u32(8))
    c, d = u32(c ^ a), u32(d ^ b)
    generators[lane] = u32(a ^ d)
    generators[LANES + lane] = u32(b ^ c)
    generators[2 * LANES + lane] = u32(c ^ u32(b << u32(9)))
    generators[3 * LANES + lane] = u32(u32(d << u32(11)) | u32(d >> u32(21)))
    return (f32(top_bits) + ONE) * f32(2.0**-24)


@inlined
def fill_normals(generators: NDArray[np.uint32], normals: Singles) -> None:
    """Two rows of deviates, by Box and Muller's method."""
    for lane in range(LANES):
        radius = np.sqrt(abs(TWO * log(uniform(generators, lane))))
        sine, cosine = sincos(TAU * uniform(generators, lane))
        normals[lane], normals[LANES + lane] = radius * cosine, radius * sine
