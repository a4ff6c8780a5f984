"""Instruments and parameters that exist in software alone."""

from typing import Any

from qcodes.instrument import Instrument, InstrumentBase
from qcodes.parameters import Parameter
from qcodes.validators import Validator


class VirtualInstrument(Instrument):
    """An instrument with no connection of its own to ask for its identity."""

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "hpf-lab", "model": type(self).__name__, "serial": None, "firmware": None}


def add_setting(
    owner: InstrumentBase, name: str, value: object, unit: str, vals: Validator[Any], docstring: str
) -> Parameter:
    """Add a parameter that only holds its value."""
    parameter: Parameter = owner.add_parameter(
        name, initial_value=value, unit=unit, vals=vals, set_cmd=None, docstring=docstring
    )
    return parameter
