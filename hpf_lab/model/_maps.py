"""The exact map of one qubit's drive and decay over a step: `operators.qubit_generator`'s."""

import math
from typing import Any

from ._fastmath import compiled, inlined
from .operators import Floats

_Vector = tuple[Any, Any, Any, Any]
_ORDER = 8
_LARGEST_NORM = 0.25


@inlined
def _column(
    v: _Vector, wx: float, wy: float, wz: float, down: float, up: float, decay: float
) -> Any:
    """Where (p0, p1, x, y) goes, by the Taylor series of the Bloch equations."""
    p0, p1, x, y = v
    for order in range(_ORDER, 0, -1):
        part, z = 1 / order, p0 - p1
        moved = part * (down * p1 - up * p0 + (wx * y - wy * x) / 2)
        x, y = (
            v[2] + part * (wy * z - wz * y - decay * x),
            v[3] + part * (wz * x - wx * z - decay * y),
        )
        p0, p1 = v[0] + moved, v[1] - moved
    return p0, p1, x, y


@inlined
def _applied(m: tuple[_Vector, ...], v: _Vector) -> _Vector:
    """``m`` holds a matrix's columns."""
    a, b, c, d = m
    return (
        a[0] * v[0] + b[0] * v[1] + c[0] * v[2] + d[0] * v[3],
        a[1] * v[0] + b[1] * v[1] + c[1] * v[2] + d[1] * v[3],
        a[2] * v[0] + b[2] * v[1] + c[2] * v[2] + d[2] * v[3],
        a[3] * v[0] + b[3] * v[1] + c[3] * v[2] + d[3] * v[3],
    )


@compiled
def fill_maps(maps: Floats, turns: Floats, down: Floats, up: Floats, dephasing: Floats) -> None:
    """``maps`` has shape (steps, 2, 4, 4). The rates come times the step's length."""
    for n in range(len(maps)):
        for q in range(2):
            x, y, z = turns[n, q, 0], turns[n, q, 1], turns[n, q, 2]
            jumps = down[n, q] + up[n, q]
            norm = abs(x) + abs(y) + abs(z) + 2 * jumps + abs(dephasing[n, q])
            squarings = math.ceil(math.log2(norm / _LARGEST_NORM)) if norm > _LARGEST_NORM else 0
            part = 0.5**squarings
            decay = part * (jumps / 2 + dephasing[n, q])
            rates = part * x, part * y, part * z, part * down[n, q], part * up[n, q], decay
            m = (
                _column((1.0, 0.0, 0.0, 0.0), *rates),
                _column((0.0, 1.0, 0.0, 0.0), *rates),
                _column((0.0, 0.0, 1.0, 0.0), *rates),
                _column((0.0, 0.0, 0.0, 1.0), *rates),
            )
            for _ in range(squarings):
                m = _applied(m, m[0]), _applied(m, m[1]), _applied(m, m[2]), _applied(m, m[3])
            for column in range(4):
                for row in range(4):
                    maps[n, q, row, column] = m[column][row]
