"""The errors that reach a user: bad input, and a run that failed."""

from collections.abc import Iterator
from contextlib import contextmanager


class HpfError(Exception):
    """Base of every error that hpf-lab raises on purpose."""


class InputError(HpfError, ValueError):
    """A value, file or request is wrong. Nothing was played."""


class LimitError(InputError):
    """A sequence or table does not fit an instrument. The message names the limit."""


class IncompleteDriverError(InputError, TypeError):
    """A driver lacks a method that its role needs."""


class InstrumentError(HpfError, RuntimeError):
    """An instrument failed. The message starts with its name.

    Args:
        instrument: The instrument's name in the station.
        cause: What went wrong, and what to do about it.
    """

    def __init__(self, instrument: str, cause: str) -> None:
        super().__init__(instrument, cause)
        self.instrument = instrument
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.instrument}: {self.cause}"


@contextmanager
def located(place: object, kind: type[InputError] = InputError) -> Iterator[None]:
    """Say where an error in the ``with`` block arose.

    Args:
        place: What to put in front of the message, such as a file and line.
        kind: The class of the errors to treat so.

    Yields:
        To the block.
    """
    try:
        yield
    except kind as error:
        raise kind(f"{place}: {error}") from None
