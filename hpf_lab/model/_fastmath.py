"""Single-precision functions and random numbers that the compiler can vectorise.

Calls into the C maths library would make the loops over shots scalar. These are plain series,
accurate to about 1e-6, with no branch that cannot become a select.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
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
    # Compiled code allocates nothing, so it need not count references to arrays.
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "nnan", "ninf", "nsz", "arcp"},
}


def called(function: _Function, **options: object) -> _Function:
    """For use from compiled code only.

    Unlike ``njit``, this compiles no way in from Python, and no copy for each constant argument.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, register_jitable(**wrappers, **_OPTIONS | options)(function))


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
_SMALL_EXP, _SMALL_SIN, _SMALL_COS = _EXP[-6:], _SIN[-3:], _COS[-4:]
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
def _doubled(half: Any) -> tuple[Any, Any]:
    """The sine and cosine of twice ``half``, which is within ±π/2."""
    sine = half * _series(half * half, _SIN)
    cosine = _series(half * half, _COS)
    return TWO * sine * cosine, ONE - TWO * sine * sine


@inlined
def sincos(angle: Any) -> tuple[Any, Any]:
    return _doubled(HALF * (angle - TAU * np.rint(angle * (ONE / TAU))))


SMALL = f32(0.4)
"""Up to this size of argument, the two shorter series below are accurate to 1e-5."""


@inlined
def small_exp(x: Any) -> Any:
    return _series(x, _SMALL_EXP)


@inlined
def small_sincos(angle: Any) -> tuple[Any, Any]:
    return angle * _series(angle * angle, _SMALL_SIN), _series(angle * angle, _SMALL_COS)


@inlined
def atan2(y: Any, x: Any) -> Any:
    ratio = min(abs(x), abs(y)) / max(max(abs(x), abs(y)), f32(1e-30))
    halved = ratio / (ONE + np.sqrt(ONE + ratio * ratio))
    angle = TWO * halved * _series(halved * halved, _ATAN)
    angle = HALF * PI - angle if abs(y) > abs(x) else angle
    angle = PI - angle if x < ZERO else angle
    return -angle if y < ZERO else angle


@called
def seed_lanes(work: Singles, at: int, key: Any, first_shot: int, stream: int) -> None:
    """Give each shot streams 0 and 1 of its own (SplitMix64), whichever thread runs it."""
    for half in range(2):
        low = u64(at + 2 * half * LANES)
        for lane in range(LANES):
            z = u64(key) + u64(4 * (first_shot + lane) + 2 * stream + half + 1) * u64(
                0x9E3779B97F4A7C15
            )
            z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
            z = z ^ (z >> u64(31))
            work[low + u64(lane)] = u32(z).view(np.float32)
            work[low + u64(LANES + lane)] = u32(z >> u64(32)).view(np.float32)


@inlined
def uniform(work: Singles, at: int) -> Any:
    """One step of a xoshiro128+ generator (Blackman and Vigna), as a number in (0, 1].

    The generator's state is the bits of ``work[at]``, and of the three rows below.
    """
    a, b = f32(work[at]).view(np.uint32), f32(work[at + LANES]).view(np.uint32)
    c, d = f32(work[at + 2 * LANES]).view(np.uint32), f32(work[at + 3 * LANES]).view(np.uint32)
    top_bits = np.int32(u32(a + d) >> u32(8))
    c, d = u32(c ^ a), u32(d ^ b)
    work[at] = u32(a ^ d).view(np.float32)
    work[at + LANES] = u32(b ^ c).view(np.float32)
    work[at + 2 * LANES] = u32(c ^ u32(b << u32(9))).view(np.float32)
    work[at + 3 * LANES] = u32(u32(d << u32(11)) | u32(d >> u32(21))).view(np.float32)
    return f32(top_bits) * f32(2.0**-24) + f32(2.0**-24)


@inlined
def fill_normals(work: Singles, generator: int, normals: int) -> None:
    """Two rows of deviates, by Box and Muller's method."""
    # Short loops let the long chains of dependent operations overlap from one vector to the next.
    for lane in range(LANES):
        work[normals + lane] = uniform(work, generator + lane)
        work[normals + LANES + lane] = uniform(work, generator + lane)
    for lane in range(LANES):
        work[normals + lane] = np.sqrt(abs(TWO * log(work[normals + lane])))
    for lane in range(LANES):
        radius, half = work[normals + lane], PI * (work[normals + LANES + lane] - HALF)
        sine, cosine = _doubled(half)
        work[normals + lane], work[normals + LANES + lane] = radius * cosine, radius * sine
