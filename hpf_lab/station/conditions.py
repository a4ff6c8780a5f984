"""The instruments' settings that a calibration may depend on, read without asking any hardware."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from qcodes.instrument import InstrumentBase
from qcodes.parameters import ParameterBase

from ..results.basis import Value
from .parameters import modules_of

_LONGEST_TEXT = 200


def as_value(value: object) -> Value | None:
    """``value`` as it is kept and compared, or None if it is no setting that can be."""
    if isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, Mapping):
        value = sorted((str(key), as_value(item)) for key, item in value.items())
    if isinstance(value, str | complex | list | tuple) and len(str(value)) <= _LONGEST_TEXT:
        return str(value)
    return None


def as_it_is(path: str, component: object) -> Iterator[tuple[str, object]]:
    """What was last set or read of each settable parameter of the ``component`` at ``path``."""
    if isinstance(component, ParameterBase):
        if component.settable and not component.snapshot_exclude:
            value = component.cache.get(get_if_invalid=False)
            # One that has not been read yet is unknown, and so cannot count as changed.
            is_unset = value is None and (component.cache.valid or not component.gettable)
            yield path, "not set" if is_unset else value
    elif isinstance(component, InstrumentBase):
        for where, module in modules_of(path, component):
            for name, parameter in module.parameters.items():
                yield from as_it_is(f"{where}.{name}", parameter)


def as_it_was_opened(config: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    """The type and the arguments that a station's ``config`` gives each instrument."""
    for name, entry in config.get("instruments", {}).items():
        yield f"{name}'s type", entry.get("type")
        for argument, value in (entry.get("init") or {}).items():
            yield f"{name}'s {argument}", value
