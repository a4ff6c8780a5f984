"""Runs in a QCoDeS database, written so that nothing is lost."""

from .entries import FORMAT_VERSION, Variable
from .reading import DEFAULT_DATABASE, RunInfo, StoredRun, list_runs, open_run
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
