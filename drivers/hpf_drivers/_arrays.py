"""Checks shared by the sequence and table types."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Floats = NDArray[np.floating[Any]]

# Far below any sample period, far above the rounding error of a sum of times.
TIME_TOLERANCE = 1e-13


def finite_vector(name: str, values: ArrayLike) -> Floats:
    """Return a read-only copy, or raise if it is not a list of finite real numbers."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of real numbers") from None
    if vector.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {vector.shape}")
    bad = np.flatnonzero(~np.isfinite(vector))
    if bad.size:
        raise InputError(f"{name} must be finite, but entry {bad[0] + 1} is {vector[bad[0]]}")
    vector.flags.writeable = False
    return vector


def require_increasing(name: str, values: Floats) -> None:
    bad = np.flatnonzero(np.diff(values) <= 0)
    if bad.size:
        i = bad[0]
        raise InputError(
            f"{name} must be sorted and distinct, but entry {i + 2} ({values[i + 1]:g}) "
            f"follows {values[i]:g}"
        )


def nanoseconds(time: float) -> str:
    return f"{time * 1e9:.6g} ns"
