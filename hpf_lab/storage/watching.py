"""What ``qcodes.config`` asks for around every run: its subscribers and its automatic export.

They are the lab's code, so a failure in them is logged and never costs the run.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import qcodes

from . import adapter

_log = logging.getLogger(__name__)


@dataclass
class _Subscriber:
    callback: Callable[[list[Any], int, Any], object]
    state: Any
    min_count: int
    waiting: list[Any] = field(default_factory=list)


class Watchers:
    """The subscribers of the run ``run_id``, which is being written through ``connection``."""

    def __init__(self, connection: adapter.Connection, run_id: int) -> None:
        self._connection, self._run_id = connection, run_id
        self._subscribers: list[_Subscriber] = []
        self._rows = 0
        for name in qcodes.config.subscription.default_subscribers:
            with self._logged(f"the subscriber {name!r} could not be started"):
                self._dataset.subscribe_from_config(name)

    @cached_property
    def _dataset(self) -> adapter.DataSet:
        dataset = adapter.dataset_of(self._connection, self._run_id)
        # QCoDeS' own adds an SQL trigger, which outlives a killed process and then refuses the
        # rows of a recovery file.
        setattr(dataset, "subscribe", self._subscribe)  # noqa: B010
        return dataset

    def _subscribe(
        self,
        callback: Callable[..., object],
        min_wait: int = 0,
        min_count: int = 1,
        state: Any = None,
        callback_kwargs: Mapping[str, Any] | None = None,
    ) -> str:
        """As ``DataSet.subscribe``. ``min_wait`` is how often that polls, so it has no use here."""
        bound = partial(callback, **(callback_kwargs or {}))
        self._subscribers.append(_Subscriber(bound, state, min_count))
        return str(len(self._subscribers))

    @contextmanager
    def _logged(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            _log.warning("run %d: %s: %r. The run is not affected", self._run_id, failure, error)

    def notify(self, last: bool = False) -> None:
        """Hand on the rows committed since. If ``last``, do so however few they are."""
        if not self._subscribers:
            return
        rows: list[Any] = []
        with self._logged("its rows could not be read for the subscribers"):
            rows = adapter.raw_rows(self._dataset, self._rows)
        self._rows += len(rows)
        working = []
        for subscriber in self._subscribers:
            subscriber.waiting += rows
            with self._logged("a subscriber failed, and is called no more"):
                if last or len(subscriber.waiting) >= subscriber.min_count:
                    due, subscriber.waiting = subscriber.waiting, []
                    subscriber.callback(due, self._rows, subscriber.state)
                working.append(subscriber)
        self._subscribers = working

    def finish(self, export: bool) -> None:
        """Call the subscribers a last time. If ``export``, export as ``qcodes.config`` asks."""
        self.notify(last=True)
        if export and qcodes.config.dataset.export_automatic:
            with self._logged("the automatic export failed"):
                adapter.dataset_of(self._connection, self._run_id).export(automatic_export=True)
