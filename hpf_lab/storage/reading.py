"""Reading runs back, whole or partial."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpf_drivers import InputError

from . import adapter
from .adapter import Connection
from .entries import FORMAT_VERSION
from .files.text import PathLike
from .guids import started_at
from .links import relinked
from .moved import MovedValues
from .sqlite import open_for_reading, read

DEFAULT_DATABASE = "hpf-lab.db"
# The metadata that holds other runs' GUIDs, and what those runs hold.
_LINKS = {"source": "its shots", "records": "its raw records", "members": "one of its points"}


class StoredRun:
    """One of hpf-lab's runs in an open database.

    Attributes:
        dataset: The run as QCoDeS loads it.
        metadata: By tag, without the ``hpf_`` in front. Any run's id in it is of this database.
        started: In seconds since 1970.
        partial: Whether the run is in progress, or stopped before its end.
    """

    def __init__(self, connection: Connection, run: int | str) -> None:
        self._connection = connection
        text = str(run).strip().lower()
        try:
            run_id = int(text) if text.isdecimal() else self._id_of(text)
            if run_id is None:
                raise ValueError
            self.dataset = read(lambda: adapter.dataset_of(connection, run_id))
        except (ValueError, OverflowError):
            raise InputError(
                f"there is no run {run} in {connection.path_to_dbfile}. See hpf-lab runs"
            ) from None
        except FileNotFoundError as error:
            raise InputError(f"QCoDeS keeps the values of run {run} apart: {error}") from None
        if "hpf_kind" not in self.dataset.metadata:
            raise InputError(f"run {run} was not made by hpf-lab")
        tags = {tag.removeprefix("hpf_"): value for tag, value in self.dataset.metadata.items()}
        if tags["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"run {run} has format version {tags['format_version']}, and this release reads "
                f"up to {FORMAT_VERSION}. Upgrade hpf-lab"
            )
        self.metadata = relinked(tags, self._id_of)
        self.run_id: int = self.dataset.run_id
        self.guid: str = self.dataset.guid
        self.started = started_at(self.guid, self.dataset.run_timestamp_raw)
        self.kind: str = self.metadata["kind"]
        self.partial: bool = self.metadata["status"] != "complete"

    def _id_of(self, guid: str) -> int | None:
        return read(lambda: adapter.run_id_of(self._connection, guid))

    @cached_property
    def _variables(self) -> set[str]:
        return set(self.dataset.paramspecs)

    @cached_property
    def moved(self) -> MovedValues | None:
        """The values, if QCoDeS has moved them to a netCDF file."""
        in_database = read(lambda: adapter.has_values(self.dataset))
        return None if in_database else MovedValues(self.dataset, self.partial)

    def has(self, guid: str) -> bool:
        """Whether the run ``guid`` is in the same database. A run may have been copied alone."""
        return self._id_of(guid) is not None

    def other(self, run: int | str) -> "StoredRun":
        """The run in the same database whose id or GUID is ``run``."""
        if str(run).isdecimal() or self.has(str(run)):
            return StoredRun(self._connection, run)
        contents = (x for tag, x in _LINKS.items() if str(run) in self.metadata.get(tag, ""))
        raise InputError(
            f"run {self.run_id} lacks {next(contents, 'a run that it rests on')}: the run {run} is "
            f"not in {self._connection.path_to_dbfile}. Copy that run too"
        )

    def blocks(self, name: str, beside: str | None = None) -> Iterator[NDArray[Any]]:
        """A variable's blocks, one at a time.

        Args:
            name: The variable. One that the run does not have has no blocks.
            beside: If ``name`` is an axis, the measured variable whose points are wanted.

        Yields:
            Each block, in the order written. Values that were `moved` come as one flat block.
        """
        if name not in self._variables:
            return
        if self.moved is None:
            yield from read(lambda: adapter.blocks(self.dataset, name, beside))
        elif (values := self.moved.of(name, beside)).size:
            yield values

    def values(self, name: str, beside: str | None = None) -> NDArray[Any]:
        """The `blocks` of ``name`` and ``beside``, joined. Empty if none has been written."""
        return np.concatenate(list(self.blocks(name, beside)) or [np.zeros(0)])


@contextmanager
def open_run(run: int | str, db: PathLike) -> Iterator[StoredRun]:
    """Open a stored run for a ``with`` block.

    Yields:
        The run.
    """
    with open_for_reading(Path(db).expanduser()) as connection:
        yield StoredRun(connection, run)
