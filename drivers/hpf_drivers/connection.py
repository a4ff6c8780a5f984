"""Talking to a stock driver, so that a late reply is never taken for the next one."""

import math
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyvisa_py.highlevel  # type: ignore[import-untyped]
from pyvisa.constants import StatusCode
from pyvisa.errors import Error as VisaError
from qcodes.instrument import Instrument, VisaInstrument

from .errors import HpfError, InstrumentError

_MOST_LATE_REPLIES = 16
_FIELDS_OF_AN_IDENTITY = 4

# PyVISA-py numbers each connection from `random`, which would move the user's seeded sequence.
vars(pyvisa_py.highlevel)["random"] = random.Random()


class Connection:
    """Turns I/O errors into `InstrumentError`, and gets back in step after one.

    Args:
        owner: The name of the role, which errors start with.
        instrument: The stock driver. Only one that speaks VISA can be reconnected.
    """

    def __init__(self, owner: str, instrument: Instrument) -> None:
        self._owner, self._name = owner, instrument.name
        self._visa = instrument if isinstance(instrument, VisaInstrument) else None
        self._out_of_step = False
        self._busy_for = 0.0
        # A closed handle can tell neither of these.
        self._address = self._visa.visa_handle.resource_name if self._visa else "its address"
        self._backend = f"@{self._visa.visabackend}" if self._visa else ""

    @contextmanager
    def talking(self, doing: str, extra_time: float = 0.0) -> Iterator[None]:
        """Guard an exchange of messages. Do not nest it.

        Args:
            doing: What the exchange is for, as in "starting".
            extra_time: Seconds to allow each message on top of the driver's own timeout.
        """
        try:
            if self._out_of_step:
                self._reconnect()
            # Anything that cuts the exchange short, Ctrl-C too, may leave a reply unread.
            self._out_of_step, self._busy_for = True, extra_time
            with self._allowing(extra_time):
                yield
            self._out_of_step = False
        except HpfError:
            self._out_of_step = False
            raise
        except (VisaError, OSError, EOFError) as error:
            raise InstrumentError(self._owner, self._cause(error, doing, extra_time)) from error

    def _cause(self, error: Exception, doing: str, extra_time: float) -> str:
        if extra_time and getattr(error, "error_code", None) == StatusCode.error_timeout:
            return (
                f"{self._name} was still busy after its timeout and {extra_time:.3g} s more, while "
                f"{doing}. If it is only slow, raise {self._name}.timeout"
            )
        detail = error.args[0] if isinstance(error, VisaError) else error
        return f"lost the connection to {self._name} at {self._address} while {doing}: {detail}"

    @contextmanager
    def _allowing(self, extra_time: float) -> Iterator[None]:
        timeout = self._visa.timeout.cache.get() if self._visa and extra_time else None
        # Within the lab's own `timeout.set_to(...)`, the timeout cannot be set.
        if self._visa is None or timeout is None or not self._visa.timeout.settable:
            yield
            return
        with self._visa.timeout.set_to(timeout + extra_time):
            yield

    def _reconnect(self) -> None:
        visa = self._visa
        if visa is None or self._backend == "@sim":
            return
        old, timeout = visa.visa_handle, visa.timeout.cache.get(get_if_invalid=False)
        terminators = old.read_termination, old.write_termination
        with suppress(VisaError, OSError):
            old.close()
        visa.set_address(self._address, self._backend)
        visa.visa_handle.read_termination, visa.visa_handle.write_termination = terminators
        visa.visa_handle.timeout = math.inf if timeout is None else 1000 * timeout
        with self._allowing(self._busy_for):
            visa.device_clear()
            # Replies come in order, so any that precedes the identity is a late one.
            visa.visa_handle.write("*IDN?")
            for _ in range(_MOST_LATE_REPLIES):
                reply = visa.visa_handle.read()
                if '"' not in reply and len(reply.split(",")) >= _FIELDS_OF_AN_IDENTITY:
                    return
        raise OSError("its replies are out of step with the questions")
