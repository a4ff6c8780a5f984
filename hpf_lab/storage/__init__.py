"""Runs in a QCoDeS database, written so that nothing is lost."""

from .entries import FORMAT_VERSION, Variable
from .listing import RunInfo, list_runs
from .reading import DEFAULT_DATABASE, StoredRun, open_run
from .recovery import recover
from .writing import Database, RunWriter

__all__ = [
    "DEFAULT_DATABASE",
    "FORMAT_VERSION",
    "Database",
    "RunInfo",
    "RunWriter",
    "StoredRun",
    "Variable",
    "list_runs",
    "open_run",
    "recover",
]
