"""What the three roles have in common."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, Unpack

from qcodes.instrument import Instrument, InstrumentBaseKWArgs
from qcodes.parameters import Parameter

from ._arrays import nanoseconds
from .closing import add_user, remove_user
from .errors import IncompleteDriverError, InputError, InstrumentError, LimitError
from .preflight import Finding, refuse_faults
from .sequence import Sequence
from .virtual import VirtualInstrument

_Kind = TypeVar("_Kind", bound=Instrument)


def connected(owner: str, name: str, kind: type[_Kind]) -> _Kind:
    """Find an instrument that a driver works through.

    However that instrument is closed, the driver is made safe first.

    Args:
        owner: The name of the driver that needs it.
        name: Its name in the station.
        kind: The class that it must have.

    Returns:
        The open instrument.
    """
    try:
        instrument = Instrument.find_instrument(name, kind)
    except (KeyError, TypeError):
        raise InputError(
            f"{owner}: needs a {kind.__name__} named {name!r}, listed above it in the station file"
        ) from None
    add_user(instrument, owner)
    return instrument


@dataclass(frozen=True)
class Usage:
    """How much of one limit a sequence takes.

    Attributes:
        resource: What is limited, as in "waveform memory".
        used: How much the sequence takes.
        limit: How much there is.
        unit: The unit of both.
    """

    resource: str
    used: float
    limit: float
    unit: str = ""


class Role(VirtualInstrument):
    """An instrument that takes part in playing a sequence.

    A driver implements `_load` and `_stop`, and extends `usage` or `check` with its own limits.
    One that lacks a method that it needs fails when it is made.

    Args:
        name: The instrument's name in the station.
    """

    simulated = False
    """Whether data from this instrument is labelled as simulated."""

    _required_hooks: ClassVar[Mapping[str, str]] = {"_load": "load", "_stop": "stop"}
    """Each method that a driver must write, and the public one that it may replace instead."""

    def __init__(self, name: str, **kwargs: Unpack[InstrumentBaseKWArgs]) -> None:
        super().__init__(name, **kwargs)
        self.sequence: Sequence | None = None
        """The sequence that is loaded."""

    @classmethod
    def record_instance(cls, instance: Instrument) -> None:
        """Refuse a half-written driver. QCoDeS calls this when ``__init__`` has finished.

        Args:
            instance: The instrument that has just been made.
        """
        missing = [
            hook
            for hook, public in cls._required_hooks.items()
            if not (_written(instance, hook) or _written(instance, public))
        ]
        if missing:
            name = instance.name
            remove_user(name)
            with suppress(NotImplementedError):
                instance.close()
            raise IncompleteDriverError(
                f"{name}: the driver {cls.__name__} must implement {', '.join(missing)}"
            )
        super().record_instance(instance)

    def usage(self, sequence: Sequence) -> list[Usage]:
        """Say how much of each limit a sequence takes. It talks to no hardware.

        Args:
            sequence: A compiled sequence.

        Returns:
            An entry for each limit.
        """
        return []

    def check(self, sequence: Sequence) -> None:
        """Raise `LimitError` if a sequence does not fit. It talks to no hardware.

        Args:
            sequence: A compiled sequence.
        """
        for item in self.usage(sequence):
            if item.used > item.limit * (1 + 1e-9):
                raise LimitError(
                    f"{self.name}: {item.resource} needs {item.used:g} {item.unit}".rstrip()
                    + f", but the limit is {item.limit:g} {item.unit}".rstrip()
                )

    def preflight(self) -> list[Finding]:
        """Ask the hardware for the state that a result depends on. It enables no output.

        Returns:
            A finding for each item looked at. By default there is none.
        """
        return []

    def require_ready(self) -> None:
        """Raise `InstrumentError` for a fault in `preflight`, and keep its list for the snapshot.

        A driver calls it before it enables an output.
        """
        findings = self.preflight()
        self.metadata["preflight"] = {finding.item: finding.found for finding in findings}
        refuse_faults(self.name, findings)

    # The name under which released drivers call it.
    _require_ready = require_ready

    def conditions(self) -> dict[str, float]:
        """Ask for the settings that the lab controls and that a calibration depends on.

        Returns:
            Each value by its name, such as a source's power. By default there is none.
        """
        return {}

    def load(self, sequence: Sequence) -> None:
        """Check and upload a sequence. The outputs stay off.

        Args:
            sequence: A compiled sequence.
        """
        self._require_instruments()
        self.check(sequence)
        self.sequence = None
        self._load(sequence)
        self.sequence = sequence

    def stop(self) -> None:
        """Go to the safe state: not running, outputs off. May be called at any time."""
        if self._lost_instrument is None:
            self._stop()

    def _release(self) -> None:
        self.stop()

    def _load(self, sequence: Sequence) -> None:
        """Upload a sequence that has been checked, and leave the outputs off."""
        raise NotImplementedError

    def _stop(self) -> None:
        """Stop, whoever started the hardware, and switch its outputs off."""
        raise NotImplementedError

    def _require_instruments(self) -> None:
        if self._lost_instrument is not None:
            raise InstrumentError(
                self.name, f"{self._lost_instrument} has been closed. Load the station again"
            )

    def _loaded(self) -> Sequence:
        self._require_instruments()
        if self.sequence is None:
            raise InputError(f"{self.name}: no sequence is loaded")
        return self.sequence

    def _declare(self, name: str, value: Any, unit: str, docstring: str) -> Parameter:
        """Publish a limit as a read-only parameter, so that it reaches the snapshot."""
        parameter: Parameter = self.add_parameter(
            name, unit=unit, get_cmd=lambda: value, set_cmd=False, docstring=docstring
        )
        parameter.get()
        return parameter

    def _require_on_grid(self, what: str, time: float, grid: float) -> None:
        if abs(time / grid - round(time / grid)) > 1e-4:
            raise LimitError(
                f"{self.name}: {what} at {nanoseconds(time)} is off the timing grid of "
                f"{nanoseconds(grid)}"
            )


def _written(driver: Instrument, method: str) -> bool:
    """Whether the driver has this method from anywhere but a role."""
    owner = next(kind for kind in type(driver).__mro__ if method in vars(kind))
    return method in vars(driver) or "_required_hooks" not in vars(owner)
