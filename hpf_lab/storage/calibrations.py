"""Finding a stored calibration."""

from pathlib import Path

from hpf_drivers import InputError

from ..results.calibration import Calibration
from .adapter import Connection
from .files.text import PathLike
from .listing import runs_in
from .reading import DEFAULT_DATABASE, StoredRun
from .sqlite import open_for_reading
from .writing import Database


def load_calibration(
    run: int | str = "latest",
    db: PathLike = DEFAULT_DATABASE,
    *,
    with_loop: bool = False,
    sample: str | None = None,
) -> Calibration:
    """The calibration that a run made or used.

    Args:
        run: A run's id or GUID, or ``latest`` for the calibration that was made last.
        db: The database, which may be read-only.
        with_loop: For ``latest``, prefer the newest that measured the loop.
        sample: For ``latest``, pass over other samples if this one has a calibration.

    Returns:
        The calibration. The ids in it are those of ``db``, or None for a run that is not there.
    """
    with open_for_reading(Path(db).expanduser()) as connection:
        if run == "latest":
            return _latest(connection, db, with_loop, sample)
        return calibration_of(StoredRun(connection, run))


def calibration_of(stored: StoredRun) -> Calibration:
    """The calibration that ``stored`` made or used."""
    if "calibration" not in stored.metadata:
        raise InputError(f"run {stored.run_id} is a {stored.kind} run, which holds no calibration")
    calibration = Calibration.from_json(stored.metadata["calibration"])
    if stored.kind == "calibration":
        return calibration.model_copy(update={"run_id": stored.run_id, "guid": stored.guid})
    return calibration


def _latest(
    connection: Connection, db: PathLike, with_loop: bool, sample: str | None
) -> Calibration:
    made = [info for info in runs_in(connection, "calibration") if info.status == "complete"]
    if not made:
        carriers = [x.run_id for x in runs_in(connection) if x.kind in ("entanglement", "sweep")]
        other = f", or name run {carriers[-1]}, which carries one" if carriers else ""
        raise InputError(f"there is no calibration in {db}. Run hpf-lab calibrate{other}")
    made = [info for info in made if info.sample == sample] or made
    newest_first = (calibration_of(StoredRun(connection, x.run_id)) for x in reversed(made))
    newest = next(newest_first)
    if newest.has_loop or not with_loop:
        return newest
    return next((older for older in newest_first if older.has_loop), newest)


def linked(calibration: Calibration, database: Database) -> Calibration:
    """``calibration``, which may come from anywhere, with the ids that ``database`` gives."""
    steps = [x.model_copy(update={"run_id": database.run_id_of(x.guid)}) for x in calibration.steps]
    run_id = database.run_id_of(calibration.guid)
    return calibration.model_copy(update={"run_id": run_id, "steps": steps})
