"""Entangle two remote transmons by half-parity measurement and feedback.

`load_station` and `run` do the experiment; `predict` asks the model.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpf_drivers import (
        Curve,
        FeedbackTable,
        HpfError,
        InputError,
        InstrumentError,
        LimitError,
        Window,
    )

    from .analysis.filtering import filter_records, filter_run
    from .analysis.records import load_records
    from .analysis.result import Result
    from .analysis.stored import analyze, load_result
    from .calibration import Calibration, load_calibration
    from .errors import CalibrationError, HpfWarning, StorageError
    from .experiments.checking import check
    from .experiments.scripts import calibrate, run, sweep
    from .exporting import export
    from .files.tables import load_table, save_table
    from .model import Device
    from .modelling import design, predict
    from .nominal import Setup
    from .paper_figures import reproduce
    from .planning import plan
    from .protocols import Constraints, Protocol
    from .report import write_report
    from .scanning import scan
    from .station import load_station
    from .storage import list_runs, recover

# Imported on first use, so that `hpf-lab --help` does not wait for QCoDeS and Numba.
_HOMES = {
    "hpf_drivers": "Curve FeedbackTable HpfError InputError InstrumentError LimitError Window",
    ".analysis.filtering": "filter_records filter_run",
    ".analysis.records": "load_records",
    ".analysis.result": "Result",
    ".analysis.stored": "analyze load_result",
    ".calibration": "Calibration load_calibration",
    ".errors": "CalibrationError HpfWarning StorageError",
    ".experiments.checking": "check",
    ".experiments.scripts": "calibrate run sweep",
    ".exporting": "export",
    ".files.tables": "load_table save_table",
    ".model": "Device",
    ".modelling": "design predict",
    ".nominal": "Setup",
    ".paper_figures": "reproduce",
    ".planning": "plan",
    ".protocols": "Constraints Protocol",
    ".report": "write_report",
    ".scanning": "scan",
    ".station": "load_station",
    ".storage": "list_runs recover",
}

__all__ = [
    "Calibration",
    "CalibrationError",
    "Constraints",
    "Curve",
    "Device",
    "FeedbackTable",
    "HpfError",
    "HpfWarning",
    "InputError",
    "InstrumentError",
    "LimitError",
    "Protocol",
    "Result",
    "Setup",
    "StorageError",
    "Window",
    "analyze",
    "calibrate",
    "check",
    "design",
    "export",
    "filter_records",
    "filter_run",
    "list_runs",
    "load_calibration",
    "load_records",
    "load_result",
    "load_station",
    "load_table",
    "plan",
    "predict",
    "recover",
    "reproduce",
    "run",
    "save_table",
    "scan",
    "sweep",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
