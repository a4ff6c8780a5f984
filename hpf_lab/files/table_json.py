"""The versioned form of a feedback table, in files and in stored runs."""

import json
from dataclasses import asdict
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from hpf_drivers import Curve, Estimator, FeedbackTable, InputError, Window
from hpf_drivers.table import InitialState

from ..errors import suggestion

VERSION = 1
_CURVES = ("gain", "strength", "drive")
_Model = TypeVar("_Model", bound=BaseModel)


class Stored(BaseModel):
    """Base of everything that is kept as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class _Curve(Stored):
    times: list[float]
    values: list[float]


class _Window(Stored):
    start: float
    stop: float
    edges: list[float]
    angles: list[float]


class _Table(Stored):
    format: Literal["hpf-lab table"]
    version: int
    protocol: str = "custom"
    duration: float
    initial: InitialState = "plus"
    latency: float = 0.0
    pulse_length: float = 0.0
    gain: _Curve | None = None
    strength: _Curve | None = None
    drive: _Curve | None = None
    windows: list[_Window] = []
    estimator: Estimator | None = None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"duplicate key {key!r}")
    return dict(pairs)


def parse_versioned(text: str, model: type[_Model], version: int) -> _Model:
    """Validate JSON that carries a ``version``, refusing one from a later release."""
    try:
        data = json.loads(text, object_pairs_hook=_unique)
        found = data.get("version") if isinstance(data, dict) else None
        if isinstance(found, int) and found > version:
            raise InputError(
                f"format version {found} is newer than this release reads ({version}). "
                "Upgrade hpf-lab"
            )
        return model.model_validate(data)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: {error.msg}") from None
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()[:3])
        unknown = [e["loc"] for e in error.errors() if e["type"] == "extra_forbidden"]
        if unknown and len(unknown[0]) == 1:
            key = str(unknown[0][0])
            raise InputError(
                f"unknown key {key!r}. {suggestion(key, model.model_fields)}"
            ) from None
        raise InputError("; ".join(problems)) from None


def table_to_json(table: FeedbackTable) -> str:
    curves = {name: getattr(table, name) for name in _CURVES}
    return _Table.model_validate(
        {
            "format": "hpf-lab table",
            "version": VERSION,
            **{
                name: getattr(table, name)
                for name in ("protocol", "duration", "initial", "latency", "pulse_length")
            },
            **{name: curve and asdict(curve) for name, curve in curves.items()},
            "windows": [asdict(window) for window in table.windows],
            "estimator": table.estimator,
        }
    ).model_dump_json()


def table_from_json(text: str) -> FeedbackTable:
    stored = parse_versioned(text, _Table, VERSION)
    gain, strength, drive = (
        Curve(curve.times, curve.values) if curve else None
        for curve in (stored.gain, stored.strength, stored.drive)
    )
    return FeedbackTable(
        stored.duration,
        gain,
        strength,
        drive,
        tuple(Window(w.start, w.stop, w.edges, w.angles) for w in stored.windows),
        stored.estimator,
        stored.latency,
        stored.pulse_length,
        stored.initial,
        protocol=stored.protocol,
    )
