"""Stored calibrations side by side: one figure over time, and what differs between two."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .._base.clock import time_text
from .._base.errors import InputError, suggestion
from .._base.identity import run_name
from ..results.basis import Situation
from ..results.calibration import Calibration
from ..results.catalogue import CATALOGUE
from ..results.derived import difference, kept_as, with_lifetimes
from ..results.figure import Figure
from ..storage import DEFAULT_DATABASE, StoredRun
from ..storage.calibrations import calibration_of, load_calibration
from ..storage.files.text import PathLike
from ..storage.listing import runs_in
from ..storage.sqlite import open_for_reading

_ERRORS_TO_DIFFER = 3


@dataclass(frozen=True, repr=False)
class History:
    """Each measurement of some figures, oldest first.

    Attributes:
        figures: By name. Each `Figure` has its ``timestamp`` and its ``step``.
        simulated: Whether any is of a simulated station.
    """

    figures: dict[str, list[Figure]]
    simulated: bool

    def to_dict(self) -> dict[str, Any]:
        """For each figure, the lists ``time`` (in seconds since 1970), ``value`` and ``error``."""
        lists = {
            name: {
                "time": [x.timestamp for x in found],
                "value": [x.value for x in found],
                "error": [x.error for x in found],
                "unit": found[0].unit,
            }
            for name, found in self.figures.items()
        }
        return {"figures": lists, "simulated": self.simulated}

    def __str__(self) -> str:
        lines = []
        for name, found in self.figures.items():
            lines.append(name + (" (SIMULATED)" if self.simulated else ""))
            lines += [f"  {time_text(x.timestamp)}  {x}" for x in found]
        return "\n".join(lines)

    __repr__ = __str__


def _measurements(calibration: Calibration) -> Iterator[tuple[str, Figure]]:
    """Those that ``calibration`` holds, and those of the checks that led to it."""
    checks = calibration.renewal.check_figures if calibration.renewal else {}
    for figures in (calibration.known, calibration.known | checks):
        for name, figure in with_lifetimes(figures).items():
            if figure and figure.origin in ("measured", "derived"):
                taken = figure.timestamp or calibration.timestamp
                yield name, figure.model_copy(update={"timestamp": taken})


def history(
    names: str | Iterable[str] = (), db: PathLike = DEFAULT_DATABASE, *, sample: str | None = None
) -> History:
    """Follow calibrated figures through a database.

    Args:
        names: A figure, or several. By default those that a calibration leads with.
        db: The database, which may be read-only.
        sample: Whose calibrations to read. By default that of the latest one.

    Returns:
        Each time that one was measured, the quick checks of updates included.
    """
    asked = [names] if isinstance(names, str) else list(names)
    wanted = asked or [name for name, line in CATALOGUE.items() if line.headline]
    found: dict[str, dict[float, Figure]] = {name: {} for name in wanted}
    seen, given = set[str](), set[str]()
    with open_for_reading(Path(db).expanduser()) as connection:
        made = [info for info in runs_in(connection, "calibration") if info.status == "complete"]
        if not made:
            raise InputError(f"there is no calibration in {db}. Run hpf-lab calibrate")
        samples = {info.sample for info in made}
        if sample is not None and sample not in samples:
            raise InputError(
                f"{db} has no calibration of the sample {sample!r}. {suggestion(sample, samples)}"
            )
        made = [info for info in made if info.sample == (sample or made[-1].sample)]
        # A dry run into the same database is no part of the real device's history.
        made = [info for info in made if not info.simulated] or made
        for info in made:
            calibration = calibration_of(StoredRun(connection, info.run_id))
            given.update(calibration.given)
            for name, figure in _measurements(calibration):
                seen.add(name)
                if name in found:
                    found[name].setdefault(figure.timestamp or 0.0, figure)
    for name in (name for name in asked if not found[name]):
        if name in given:
            raise InputError(f"{name} was only ever given, and never measured")
        if kept_as(name) in seen:
            raise InputError(f"{name} was always too long to see. Ask for {kept_as(name)}")
        raise InputError(f"no calibration in {db} has {name!r}. {suggestion(name, seen)}")
    figures = {name: [each[time] for time in sorted(each)] for name, each in found.items() if each}
    return History(figures, made[-1].simulated)


@dataclass(frozen=True)
class _Difference:
    name: str
    first: Figure | None
    second: Figure | None
    errors: float | None
    """How many errors of their difference the two are apart. None if either has none."""

    def __str__(self) -> str:
        apart = f"   {self.errors:+.1f} errors" if self.errors is not None else ""
        return f"  {self.name:<26}{self.first or 'absent'} -> {self.second or 'absent'}{apart}"


@dataclass(frozen=True, repr=False)
class Comparison:
    """What differs between two calibrations.

    Attributes:
        first: The one calibration.
        second: The other.
        errors: For each figure that both have measured apart, the second's value less the
            first's, in errors of that difference.
    """

    first: Calibration
    second: Calibration
    errors: dict[str, float]

    def _differences(self) -> list[_Difference]:
        """The figures that are over three errors apart, furthest first, then the other changes."""
        first, second = self.first.all_figures(), self.second.all_figures()
        each = [
            _Difference(name, first.get(name), second.get(name), self.errors.get(name))
            for name in {**first, **second}
            if first.get(name) != second.get(name)
        ]
        notable = [x for x in each if x.errors is None or abs(x.errors) > _ERRORS_TO_DIFFER]
        return sorted(notable, key=lambda x: -abs(x.errors or 0))

    def _settings(self) -> list[dict[str, Any]]:
        first, second = map(_last_situation, (self.first, self.second))
        changes = [*first.changed_settings(second).values(), *first.changed_conditions(second)]
        return [asdict(x) for x in changes if isinstance(x.now, float | str | bool)]

    def to_dict(self) -> dict[str, Any]:
        """``differences`` and ``settings`` as they are printed, and all ``errors``."""

        def plain(figure: Figure | None) -> dict[str, Any] | None:
            return figure.model_dump() if figure else None

        return {
            "guids": [self.first.guid, self.second.guid],
            "differences": [
                {"name": x.name, "first": plain(x.first), "second": plain(x.second)}
                | {"errors": x.errors}
                for x in self._differences()
            ],
            "errors": self.errors,
            "settings": self._settings(),
            "simulated": self.first.simulated or self.second.simulated,
        }

    def __str__(self) -> str:
        first, second = (
            f"{run_name(x.run_id, x.guid)} ({time_text(x.timestamp)})"
            + (" (SIMULATED)" if x.simulated else "")
            for x in (self.first, self.second)
        )
        differences = self._differences()
        apart = [str(x) for x in differences if x.errors is not None]
        others = [str(x) for x in differences if x.errors is None]
        settings = [f"  {x['name']:<26}{x['then']} -> {x['now']}" for x in self._settings()]
        return "\n".join(
            [
                f"From the calibration of {first} to that of {second}",
                f"{len(apart)} of {len(self.errors)} figures that were measured again differ by "
                f"over {_ERRORS_TO_DIFFER} errors" + (":" if apart else "."),
                *apart,
                *(["Figures with no error, or in only one:", *others] if others else []),
                *(["Settings:", *settings] if settings else []),
            ]
        )

    __repr__ = __str__


def _last_situation(calibration: Calibration) -> Situation:
    steps = [step for step in calibration.steps if step.basis]
    last = max(steps, key=lambda step: step.timestamp, default=None)
    if last and last.basis:
        return calibration.situations[last.basis.situation]
    return Situation(settings=calibration.settings)


def compare(
    first: Calibration | int | str, second: Calibration | int | str, db: PathLike = DEFAULT_DATABASE
) -> Comparison:
    """Set two calibrations side by side.

    Args:
        first: A calibration, the id or GUID of a run that made or used one, or ``"latest"``.
        second: Another.
        db: The database that holds those runs.

    Returns:
        The figures that differ, in errors, and the settings that do.
    """
    one, other = (
        x if isinstance(x, Calibration) else load_calibration(x, db) for x in (first, second)
    )
    before, now, errors = one.all_figures(), other.all_figures(), {}
    for name, figure in before.items():
        if figure and (later := now.get(name)) and later != figure:
            change, error = difference(name, figure, later)
            if error and math.isfinite(change):
                errors[name] = change / error
    return Comparison(one, other, errors)
