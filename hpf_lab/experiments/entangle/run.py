"""The scripts that entangle: run and sweep."""

from collections.abc import Iterable

import numpy as np
from qcodes.station import Station

from hpf_drivers import FeedbackTable, InputError

from ..._base.progress import track
from ..._base.units import Quantity, quantities, quantity
from ...analysis.selection import checked_selection
from ...protocols import Protocol
from ...protocols.design import as_protocol
from ...results.analysis import SUMMARY_LABELS
from ...results.calibration import Calibration
from ...results.result import Result
from ...results.sweep import Sweep
from ...station.bench import Bench
from ...storage import DEFAULT_DATABASE, Database, Variable
from ...storage.files.text import PathLike
from ...storage.results import summary_columns
from ..calibration.calibrate import working
from ..calibration.reuse import DEFAULT_SAMPLE, mismatches, reused_calibration
from ..calibration.runner import calibrate_whole
from ..calibration.schedule import Recipe
from .acquire import measure
from .compile import prepare
from .run_request import DEFAULT_SHOTS, Job, checked_error, checked_shots

MAX_SWEEP_POINTS = 1000


def _calibrated(
    bench: Bench, database: Database, job: Job, reused: Calibration | None
) -> Calibration:
    """The calibration to work from, with its figures set in the instruments."""
    if reused is None:
        return calibrate_whole(Recipe(bench, loop=bool(job.protocol.kinds)), database)
    bench.update(reused.known)
    return reused


def _play(bench: Bench, database: Database, job: Job, used: Calibration, stage: int) -> Result:
    bench.reseed(database.seed, stage)
    caveats = mismatches(used, bench, database.sample)
    return measure(bench, database, prepare(bench, job, used, database.seed, caveats))


def run(
    station: Station,
    protocol: str | Protocol | FeedbackTable = "continuous",
    *,
    duration: Quantity | None = None,
    steps: int | None = None,
    optimize_for: str | None = None,
    shots: int | None = None,
    until_error: Quantity | None = None,
    postselect: str = "median",
    keep: Quantity = 0.5,
    calibration: Calibration | int | str | None = None,
    gain_scale: float = 1.0,
    raw: bool = False,
    db: PathLike = DEFAULT_DATABASE,
    sample: str = DEFAULT_SAMPLE,
    seed: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Calibrate, design and load the table, run, do tomography, post-select and store.

    Args:
        station: The instruments, from `load_station` or of your own making.
        protocol: A name, a `Protocol` with further options, or a table to play.
        duration: From the prepared state to tomography. By default the protocol's own.
        steps: The number of windows, for a protocol that has them.
        optimize_for: For ``optimized`` and ``estimator``: ``all`` shots, or those ``kept``.
        shots: The total over the 36 tomography settings, 72,000 by default. With ``until_error``
            it is the most to take, by default four times what that error should need.
        until_error: Stop once the error of F is this small.
        postselect: ``median``, ``filter`` or ``none``.
        keep: The fraction that post-selection keeps.
        calibration: One to reuse: itself, its run in ``db``, or ``"latest"``.
        gain_scale: Multiplies every gain and angle. -1 is the control with the wrong sign.
        raw: Also store every shot's I and Q samples, in a linked run.
        db: The QCoDeS database. It is made if it does not exist.
        sample: The sample's name.
        seed: Fixes the bootstrap, and the shots of a simulated station.
        progress: Whether to show bars. By default, in a terminal or a notebook.

    Returns:
        The fidelity, the concurrence and the state, of all shots and of those kept.
    """
    bench, wanted_error = Bench(station), checked_error(until_error)
    job = Job(
        as_protocol(protocol, duration, steps, optimize_for),
        checked_shots(shots, wanted_error),
        checked_selection(postselect, keep),
        raw,
        quantity(gain_scale, "", "gain_scale"),
        wanted_error,
    )
    reused = reused_calibration(bench, bool(job.protocol.kinds), calibration, db, sample)
    job.precheck(bench, reused)
    with working(bench, db, sample, seed, progress) as database:
        return _play(bench, database, job, _calibrated(bench, database, job, reused), stage=1)


def sweep(
    station: Station,
    durations: Iterable[Quantity],
    protocol: str | Protocol = "continuous",
    *,
    steps: int | None = None,
    optimize_for: str | None = None,
    shots: int = DEFAULT_SHOTS,
    postselect: str = "median",
    keep: Quantity = 0.5,
    calibration: Calibration | int | str | None = None,
    db: PathLike = DEFAULT_DATABASE,
    sample: str = DEFAULT_SAMPLE,
    seed: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`run` at each duration, with one calibration, and a summary run of F and C against time.

    Args:
        station: The instruments.
        durations: Each from the prepared state to tomography.
        protocol: A name, or a `Protocol` with further options.
        steps: The number of windows, for a protocol that has them.
        optimize_for: For ``optimized`` and ``estimator``: ``all`` shots, or those ``kept``.
        shots: For each duration.
        postselect: ``median``, ``filter`` or ``none``.
        keep: The fraction that post-selection keeps.
        calibration: One to reuse: itself, its run in ``db``, or ``"latest"``.
        db: The QCoDeS database.
        sample: The sample's name.
        seed: Fixes the bootstrap, and the shots of a simulated station.
        progress: Whether to show bars. By default, in a terminal or a notebook.

    Returns:
        A result for each duration.
    """
    bench = Bench(station)
    selection = checked_selection(postselect, keep)
    times = sorted(set(quantities(durations, "s", "duration")))
    if not 1 <= len(times) <= MAX_SWEEP_POINTS:
        raise InputError(f"a sweep takes 1 to {MAX_SWEEP_POINTS} durations, not {len(times)}")
    jobs = [
        Job(as_protocol(protocol, t, steps, optimize_for), checked_shots(shots), selection)
        for t in times
    ]
    reused = reused_calibration(bench, bool(jobs[0].protocol.kinds), calibration, db, sample)
    for job in jobs:
        job.precheck(bench, reused)
    prefixes = ("", "postselected_") if postselect != "none" else ("",)
    variables = [Variable("duration", "Duration", "s")] + [
        Variable(
            prefix + name, label + (", post-selected" if prefix else ""), "", "duration", len(jobs)
        )
        for prefix in prefixes
        for name, label in SUMMARY_LABELS.items()
    ]
    with working(bench, db, sample, seed, progress) as database:
        used = _calibrated(bench, database, jobs[0], reused)
        metadata = {
            "calibration": used.model_dump_json(),
            "summary": f"{len(jobs)} durations",
        }
        results: list[Result] = []
        with database.run(
            "duration sweep", "sweep", variables, metadata, bench.snapshot()
        ) as writer:
            for stage, job in enumerate(track(jobs, "sweeping"), 1):
                results.append(result := _play(bench, database, job, used, stage))
                columns = summary_columns([result.analysis.all_shots])
                if result.postselected:
                    columns |= summary_columns([result.postselected], "postselected_")
                writer.annotate(members=" ".join(member.guid for member in results))
                writer.add({"duration": np.array([result.table.duration]), **columns})
        return Sweep(writer.run_id, writer.guid, tuple(results))
