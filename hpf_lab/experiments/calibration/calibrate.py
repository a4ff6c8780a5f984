"""The scripts that calibrate: all steps, some of them, or one of a lab's own."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from qcodes.station import Station

from ..._base.errors import HpfWarning, InputError
from ..._base.progress_bar import showing_progress
from ..._base.units import checked_seed
from ...results.calibration import Calibration
from ...results.step import StepResult
from ...station.bench import Bench
from ...storage import DEFAULT_DATABASE, Database
from ...storage.files.text import PathLike
from .repeating import calibrate_again, refresh_of, repeat_of
from .resuming import still_valid, unfinished_steps
from .reuse import (
    DEFAULT_SAMPLE,
    changed_instruments,
    mismatches,
    named_sample,
    other_sample,
    require_real_on_hardware,
    usable_calibration,
)
from .runner import calibrate_whole, pointing_to_the_report, skipped_step
from .schedule import OwnSteps, Recipe, own_steps
from .step import Experiment, Skipped
from .take_step import take_step


@contextmanager
def working(
    bench: Bench, db: PathLike, sample: str, seed: int | None, progress: bool | None
) -> Iterator[Database]:
    """The open database that a script's measurements go to, with progress shown meanwhile."""
    database = Database(db, sample, seed=checked_seed(seed), simulated=bench.simulated)
    with database, showing_progress(progress):
        yield database


def _as_tuple(extra_steps: OwnSteps | Iterable[OwnSteps]) -> tuple[OwnSteps, ...]:
    if isinstance(extra_steps, Iterable) and not isinstance(extra_steps, str):
        return tuple(extra_steps)
    return (extra_steps,)


def _continued_sample(
    what: str, earlier: str | None, simulated: bool, bench: Bench, sample: str
) -> str:
    """The sample's name for steps that are added to ``what``. Refuses to mix two devices."""
    require_real_on_hardware(what, simulated, bench)
    if bench.simulated and not simulated:
        raise InputError(f"{what} is of a real device: simulated steps cannot be added to it")
    if other_sample(sample, earlier):
        raise InputError(f"{what} is of the sample {earlier!r}, not {sample!r}")
    return named_sample(sample) or earlier or sample


def _resumed(
    recipe: Recipe, run: int | str, db: PathLike, sample: str
) -> tuple[list[StepResult], str]:
    """The steps to keep of the calibration that stopped at ``run``, and its sample."""
    stored = unfinished_steps(run, db, named_sample(sample))
    last = stored[-1]
    what = f"the calibration that stopped at run {last.result.run_id}"
    sample = _continued_sample(what, last.sample, last.result.simulated, recipe.bench, sample)
    kept = still_valid(recipe, stored)
    changed = changed_instruments(last.checkpoint.fingerprint, recipe.bench)
    if kept and changed:
        warnings.warn(
            f"the settings of {', '.join(changed)} have changed since the steps up to "
            f"{kept[-1].name!r}, which are kept. If that affects them, calibrate afresh",
            HpfWarning,
            stacklevel=3,
        )
    return kept, sample


def calibrate(
    station: Station,
    *,
    refresh: bool = False,
    only: str | Iterable[str] | None = None,
    start: str | None = None,
    resume: bool | int | str = False,
    calibration: Calibration | int | str | None = None,
    extra_steps: OwnSteps | Iterable[OwnSteps] = (),
    db: PathLike = DEFAULT_DATABASE,
    sample: str = DEFAULT_SAMPLE,
    seed: int | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Measure all that the protocols need, through the instruments alone, and store it.

    Give at most one of ``refresh``, ``only``, ``start`` and ``resume``.

    Args:
        station: The instruments, from `load_station` or of your own making.
        refresh: Take only the steps whose figures drift, in 20 s at the usual reset time.
        only: Take only this step, or these. `calibration_steps` lists their names.
        start: Take this step and all that follow it.
        resume: Go on with a calibration that was refused or interrupted: True for the latest, or
            the run of the step at which it stopped. Steps that a changed setting touches are taken
            again.
        calibration: The one whose other steps ``refresh``, ``only`` and ``start`` keep: itself,
            its run in ``db``, or by default ``"latest"``. It stays as it is.
        extra_steps: Your own: subclasses of `Experiment`, or functions ``(settings, known, rig)``
            that yield steps.
        db: The QCoDeS database. It is made if it does not exist.
        sample: The sample's name.
        seed: Fixes the shots of a simulated station.
        progress: Whether to show bars. By default, in a terminal or a notebook.

    Returns:
        The new calibration. The instruments are left tuned to it.

    Raises:
        RefusedError: If the data of a step does not support a result.
    """
    resuming = resume is not False and resume is not None
    ways = {"refresh": refresh, "only": only is not None, "start": start is not None}
    chosen = [name for name, given in (ways | {"resume": resuming}).items() if given]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} exclude each other: give one")
    if calibration is not None and not any(ways.values()):
        raise InputError("a stored calibration serves only to refresh it, or to repeat some steps")
    bench, extra = Bench(station), _as_tuple(extra_steps)

    if not any(ways.values()):
        recipe, kept = Recipe(bench, True, extra), list[StepResult]()
        recipe.outline(bench.nominal_figures())
        if resuming:
            kept, sample = _resumed(recipe, "latest" if resume is True else resume, db, sample)
        with working(bench, db, sample, seed, progress) as database:
            return calibrate_whole(recipe, database, kept)

    wanted = "latest" if calibration is None else calibration
    base = usable_calibration(bench, wanted, db, sample, with_loop=True)
    what = f"the calibration of run {base.run_id}"
    sample = _continued_sample(what, base.sample, base.simulated, bench, sample)
    recipe = Recipe(bench, base.has_loop or "lookup_effect" in base, extra)
    if refresh:
        repeat = refresh_of(recipe, base)
    else:
        names = start if only is None else only
        assert names is not None
        repeat = repeat_of(recipe, base, [names] if isinstance(names, str) else names, only is None)
    with working(bench, db, sample, seed, progress) as database:
        return calibrate_again(recipe, database, base.model_copy(update={"sample": sample}), repeat)


@dataclass(frozen=True)
class StepInfo:
    """A line of `calibration_steps`.

    Attributes:
        name: What ``only`` and ``start`` of `calibrate` take.
        fridge_time: The seconds that its shots would take, by the station file's guesses.
        drifts: Whether a refresh takes it.
        skipped: Why this station cannot take it, or None.
    """

    name: str
    fridge_time: float
    drifts: bool
    skipped: str | None


def calibration_steps(
    station: Station, *, extra_steps: OwnSteps | Iterable[OwnSteps] = ()
) -> list[StepInfo]:
    """List the steps of a calibration. Nothing is uploaded.

    Args:
        station: The instruments.
        extra_steps: Your own, as for `calibrate`.

    Returns:
        The steps in order. What a step finds can call for a few more, as when a qubit is retuned.
    """
    bench = Bench(station)
    known = bench.nominal_figures()
    bench.update_controller(known)
    return [
        StepInfo(step.name, step.fridge_time(bench.rig), step.drifts, None)
        if isinstance(step, Experiment)
        else StepInfo(step.name, 0.0, False, step.reason)
        for step in Recipe(bench, True, _as_tuple(extra_steps)).outline(known)
    ]


def run_experiment(
    station: Station,
    experiment: OwnSteps,
    *,
    calibration: Calibration | int | str | None = "latest",
    db: PathLike = DEFAULT_DATABASE,
    sample: str = DEFAULT_SAMPLE,
    seed: int | None = None,
    progress: bool | None = None,
) -> StepResult:
    """Take, store and fit one experiment of your own. No calibration is changed by it.

    Args:
        station: The instruments.
        experiment: A subclass of `Experiment`, or a function ``(settings, known, rig)`` that makes
            one.
        calibration: Whose figures its pulses use: itself, its run in ``db``, or ``"latest"``. With
            None, the station file's guesses.
        db: The QCoDeS database.
        sample: The sample's name.
        seed: Fixes the shots of a simulated station.
        progress: Whether to show bars. By default, in a terminal or a notebook.

    Returns:
        Its figures and curves. `write_report` takes its ``run_id``.

    Raises:
        RefusedError: If the data does not support a result.
    """
    bench = Bench(station)
    known = bench.nominal_figures()
    if calibration is not None:
        used = usable_calibration(bench, calibration, db, sample, with_loop=True)
        known |= used.figures
        for caveat in (*used.caveats, *mismatches(used, bench, sample)):
            warnings.warn(caveat, HpfWarning, stacklevel=2)
    steps = list(own_steps(experiment, bench, known))
    if len(steps) != 1:
        raise InputError(
            f"{experiment.__name__} gives {len(steps)} steps, not one. calibrate(extra_steps=...) "
            "takes several"
        )
    (step,) = steps
    if isinstance(step, Skipped):
        return skipped_step(step, bench)
    bench.update_controller(known)
    step.fridge_time(bench.rig)
    with working(bench, db, sample, seed, progress) as database, pointing_to_the_report(database):
        bench.reseed(database.seed, stage=0)
        return take_step(step, bench, database)
