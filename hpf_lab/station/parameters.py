"""Finding a station's parameters by their paths, and giving them a station file's options."""

from collections.abc import Iterator, Mapping
from typing import Any

from qcodes.instrument import ChannelTuple, InstrumentBase
from qcodes.parameters import DelegateParameter, ParameterBase
from qcodes.utils import getattr_indexed
from qcodes.validators import Numbers

from hpf_drivers import InputError

from .._base.errors import suggestion
from .file import ATTRIBUTES, INSTRUMENT_KEYS

Components = Mapping[str, Any]


def modules_of(path: str, owner: InstrumentBase) -> Iterator[tuple[str, InstrumentBase]]:
    """``owner``, which is at ``path``, and each module and channel below it with its own path."""
    yield path, owner
    for name, module in owner.submodules.items():
        if isinstance(module, ChannelTuple):
            for index, channel in enumerate(module):
                if channel not in owner.submodules.values():
                    yield from modules_of(f"{path}.{name}[{index}]", channel)
        elif module is not owner:
            yield from modules_of(f"{path}.{name}", module)


def _at(components: Components, path: str) -> object:
    """What ``path`` names, by attributes and indices as in QCoDeS. None if there is nothing."""
    first, *rest = path.split(".")
    found = components.get(first)
    try:
        for part in rest:
            if not isinstance(found, InstrumentBase | ChannelTuple):
                return None
            found = getattr_indexed(found, part)
    except (AttributeError, LookupError, TypeError, ValueError, NotImplementedError):
        return None
    return found


def find_parameter(components: Components, path: str) -> ParameterBase:
    """The parameter at ``path`` among ``components``, or an error that suggests the nearest."""
    found = _at(components, path)
    if isinstance(found, ParameterBase):
        return found
    known = [
        f"{where}.{name}"
        for owner, component in components.items()
        if isinstance(component, InstrumentBase) and hasattr(component, "parameters")
        for where, module in modules_of(owner, component)
        for name in module.parameters
    ]
    nearby = [other for other in known if other.split(".")[0] == path.split(".")[0]] or known
    raise InputError(f"there is no parameter {path!r}. {suggestion(path, nearby)}")


def require_part(components: Components, owner: str, key: str) -> None:
    """Refuse a ``key`` in the entry of ``owner`` that is no part of that instrument."""
    if _at(components, f"{owner}.{key}") is None:
        instrument = components[owner]
        parts = [*getattr(instrument, "submodules", ()), *getattr(instrument, "parameters", ())]
        raise InputError(f"unknown key {key!r}. {suggestion(key, [*INSTRUMENT_KEYS, *parts])}")


def channel_parameters(components: Components, path: str) -> list[ParameterBase]:
    """Each channel's parameter, if ``path`` names one of a whole list of channels. Else none."""
    owner, _, name = path.rpartition(".")
    channels = _at(components, owner)
    return [getattr(each, name) for each in channels] if isinstance(channels, ChannelTuple) else []


def source_of(parameter: ParameterBase) -> ParameterBase:
    """The parameter that setting ``parameter`` comes down to."""
    while isinstance(parameter, DelegateParameter) and parameter.source is not None:
        parameter = parameter.source
    return parameter


def add_parameter(components: Components, path: str, source: str | None) -> ParameterBase:
    """Make the parameter of an ``add_parameters`` entry.

    Args:
        path: Of the new parameter.
        source: The path, within the same instrument, of the parameter that it stands for.

    Returns:
        The new parameter.
    """
    owner_path, _, name = path.rpartition(".")
    owner = _at(components, owner_path)
    if not isinstance(owner, InstrumentBase):
        raise InputError(f"{owner_path} is not one instrument or channel, so it cannot take {name}")
    kind: type[ParameterBase] = ParameterBase if source is None else DelegateParameter
    arguments = {}
    if source is not None:
        arguments["source"] = find_parameter(components, f"{path.split('.')[0]}.{source}")
    try:
        return owner.add_parameter(name, kind, **arguments)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot add {path}: {error.args[0]}") from None


def configure(parameter: ParameterBase, options: Mapping[str, Any]) -> None:
    """Give ``parameter`` all of a station file's ``options`` but its value. Nothing is sent."""
    for option, value in options.items():
        try:
            if option in ATTRIBUTES:
                setattr(parameter, option, value)
            elif option == "limits":
                parameter.vals = Numbers(*value)
            elif option == "alias":
                setattr(parameter.instrument, value, parameter)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{option}: {error}") from None
