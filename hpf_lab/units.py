"""Numbers as people type them: ``1.1us``, ``1.1 µs``, ``1.3/us``. A bare number is SI."""

import math
import re
import secrets
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

from hpf_drivers import InputError

Quantity = float | str
"""A number in SI units, or text with a unit."""

MAX_SHOTS = 100_000_000
_MAX_SEED = 2**53
_PREFIXES = {"p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?)\s*(.*)", re.DOTALL)
_TIMES = {f"{prefix}s": power for prefix, power in _PREFIXES.items() if power <= 0}
_FORMS_OF_RATE = ("/{}", "1/{}", "{}^-1", "{}-1")


def _prefixed(unit: str) -> dict[str, Decimal]:
    return {prefix + unit: Decimal(10) ** power for prefix, power in _PREFIXES.items()}


_UNITS: dict[str, dict[str, Decimal]] = {
    "s": {name: Decimal(10) ** power for name, power in _TIMES.items()}
    | {"min": Decimal(60), "h": Decimal(3600)},
    "1/s": {
        form.format(name): Decimal(10) ** -power
        for name, power in _TIMES.items()
        for form in _FORMS_OF_RATE
    },
    "rad/s": {f"rad/{name}": Decimal(10) ** -power for name, power in _TIMES.items()},
    "Hz": _prefixed("Hz"),
    "V": _prefixed("V"),
    "S/s": _prefixed("S/s") | _prefixed("Sa/s") | _prefixed("Hz"),
    "rad": {"rad": Decimal(1), "mrad": Decimal("1e-3")}
    | dict.fromkeys(("deg", "°"), Decimal(math.pi) / 180),
    "": {"%": Decimal("0.01")},
}
_UNITS["Sa/s"] = _UNITS["S/s"]
_EXAMPLES = {"s": "1.1us or 100ns", "1/s": "1.3/us", "Hz": "50kHz", "V": "5mV", "rad": "40deg"}


def _plain(text: str) -> str:
    """Fold the micro sign, the Greek mu, superscripts and the minus sign into ASCII."""
    return unicodedata.normalize("NFKC", text).replace("μ", "u").replace("−", "-").strip()


def unit_factor(written: str, unit: str | None, name: str, number: float = 1.0) -> Decimal:
    """What one ``written`` unit is in ``unit``. With ``unit`` None, any known unit will do."""
    written = _plain(written).replace(" ", "")
    if written in ("", unit):
        return Decimal(1)
    tables = list(_UNITS.values()) if unit is None else [_UNITS.get(unit, {})]
    for table in tables:
        if written in table:
            return table[written]
    if unit == "1/s" and written.casefold().endswith("hz"):
        rate = number * {"hz": 1e-6, "khz": 1e-3, "ghz": 1e3}.get(written.casefold(), 1.0)
        raise InputError(
            f"{name} is a rate, and {number:g} {written} is ambiguous by 2 pi: write "
            f"{rate:.6g}/us for the number as it stands, or {math.tau * rate:.6g}/us for 2 pi "
            "times it"
        )
    example = f", as in {_EXAMPLES[unit]}" if unit in _EXAMPLES else ""
    wanted = f"is in {unit}{example}" if unit else "has no such unit"
    raise InputError(f"{name} {wanted}; the unit {written!r} does not fit")


def quantity(value: object, unit: str | None, name: str) -> float:
    """``value`` as a finite number in ``unit``, or an `InputError` that names ``name``.

    >>> quantity("1.1 µs", "s", "duration"), quantity("1.3/us", "1/s", "k")
    (1.1e-06, 1300000.0)
    """
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str) and (match := _NUMBER.fullmatch(_plain(value))):
        digits, written = match.groups()
        if re.match(r",\d", written):
            raise InputError(
                f"{name}: the comma in {value!r} could be a decimal mark or a separator. "
                "Write the number with a point"
            )
        number = float(Decimal(digits) * unit_factor(written, unit, name, float(digits)))
    else:
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return number


def quantities(values: object, unit: str | None, name: str) -> list[float]:
    """Each of a list. A single value is a list of one."""
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return [quantity(value, unit, name) for value in listed]


def optional(value: Quantity | None, unit: str, name: str) -> float | None:
    return None if value is None else quantity(value, unit, name)


def count(value: object, name: str, least: int, most: int) -> int:
    """A whole number in a range. ``1e6`` is one."""
    number = value if type(value) is int else quantity(value, "", name)
    if number != int(number) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value}")
    return int(number)


def checked_seed(seed: int | None) -> int:
    """``seed``, or a fresh one that can be stored and given again."""
    return secrets.randbits(32) if seed is None else count(seed, "seed", 0, _MAX_SEED)


def with_error(value: float, error: float) -> str:
    """Both to the second significant digit of the error, in ASCII for any console."""
    digits = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 4
    return f"{value:.{digits}f} +- {error:.{digits}f}"
