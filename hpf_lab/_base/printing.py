"""Keeping what a library prints out of the program's output, without touching other threads'.

``contextlib.redirect_stdout`` takes every thread's output, and two threads that use it at once
leave it in place for good.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_lock = threading.Lock()


class _Switch:
    """Stands in for ``stream``, and is that stream to every thread that has no diversion."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.diversions: dict[int, list[TextIO]] = {}

    def __getattr__(self, name: str) -> Any:
        target = self.diversions.get(threading.get_ident(), [self.stream])[-1]
        if target is None and name in ("write", "flush"):
            # pythonw.exe has no streams, and there print does nothing.
            return lambda *_: None
        return getattr(target, name)


@contextmanager
def prints_diverted(target: TextIO) -> Iterator[None]:
    """Send what this thread writes to ``sys.stdout`` to ``target``."""
    thread = threading.get_ident()
    with _lock:
        current: Any = sys.stdout
        switch = current if isinstance(current, _Switch) else _Switch(current)
        target = switch.stream if target is current else target
        switch.diversions[thread] = [*switch.diversions.get(thread, ()), target]
        sys.stdout = switch
    try:
        yield
    finally:
        with _lock:
            if outer := switch.diversions.pop(thread)[:-1]:
                switch.diversions[thread] = outer
            if not switch.diversions and sys.stdout is switch:
                sys.stdout = switch.stream
