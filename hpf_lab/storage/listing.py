"""A database's runs in the order of their times, whatever their ids."""

from dataclasses import dataclass
from pathlib import Path

from .adapter import LISTED_TAGS, Connection, run_columns
from .files.text import PathLike
from .guids import started_at, time_in
from .links import relinked_summary
from .reading import DEFAULT_DATABASE
from .sqlite import open_for_reading, read


@dataclass(frozen=True)
class RunInfo:
    """A line of `list_runs`.

    Attributes:
        run_id: In the database that was listed.
        guid: The same in every database.
        started: In seconds since 1970.
        kind: None for a run that hpf-lab did not make.
    """

    run_id: int
    guid: str
    name: str
    sample: str
    started: float | None
    kind: str | None
    status: str | None
    simulated: bool
    summary: str | None


def runs_in(connection: Connection, kind: str | None = None) -> list[RunInfo]:
    """As `list_runs`, for a database that is open."""
    present = read(lambda: run_columns(connection))
    tags = (f"{f'runs.{tag}' if tag in present else 'NULL'} AS {tag}" for tag in LISTED_TAGS)
    # CROSS keeps SQLite from going through the experiments first, which would bypass our index.
    query = f"""
        SELECT *, (SELECT run_id FROM runs WHERE guid = listed.hpf_source) FROM (
            SELECT run_id, guid, runs.name, sample_name, run_timestamp, {", ".join(tags)}
            FROM runs CROSS JOIN experiments USING (exp_id)
        ) AS listed {"WHERE hpf_kind = :kind" if kind else ""}
    """
    infos = []
    for row in read(lambda: connection.execute(query, {"kind": kind}).fetchall()):
        run_id, guid, name, sample, started, own_kind, status, simulated, summary, *source = row
        source_guid, source_id = source
        if own_kind:
            started = started_at(guid, started)
        if summary and source_guid:
            summary = relinked_summary(summary, source_id, source_guid)
        infos.append(
            RunInfo(run_id, guid, name, sample, started, own_kind, status, bool(simulated), summary)
        )
    return sorted(infos, key=lambda info: (info.started or time_in(info.guid), info.run_id))


def list_runs(db: PathLike = DEFAULT_DATABASE, *, kind: str | None = None) -> list[RunInfo]:
    """List a database's runs, the lab's own included.

    Args:
        db: The database, which may be read-only.
        kind: List only runs of this kind, such as ``calibration`` or ``entanglement``.

    Returns:
        The runs, oldest first. Where runs were copied in, that is not the order of their ids.
    """
    with open_for_reading(Path(db).expanduser()) as connection:
        return runs_in(connection, kind)
