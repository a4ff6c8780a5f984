"""Finding the steps of an unfinished calibration that need not be measured again."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from ..._base.errors import CalibrationError, InputError
from ..._base.versioned import Stored
from ...model.operators import Floats
from ...results.figure import Figure
from ...results.step import StepResult
from ...storage import list_runs, open_run
from ...storage.calibrations import load_calibration
from ...storage.files.table_json import table_to_json
from ...storage.files.text import PathLike
from ...storage.steps import STEP, columns_of, step_of
from .schedule import Recipe
from .step import Experiment
from .step_plan import HELD_BY_INSTRUMENTS

_FINISHED = ("calibration", "complete")


class Checkpoint(Stored):
    """Stored with each step of a whole calibration, so that even a killed one can be resumed.

    Attributes:
        earlier: The GUIDs of the steps before this one.
        played: A digest of what this step played.
        held: The frequencies and offsets that the instruments held for it.
        fingerprint: Of the station at the time.
    """

    earlier: list[str]
    played: str
    held: dict[str, Figure]
    fingerprint: dict[str, str]


def digest_of(experiment: Experiment) -> str:
    """Differs if the step would play anything else. The number of shots does not count."""
    plan = experiment.plan()
    sequence = experiment.played(plan)
    table = sequence.table and table_to_json(sequence.table)
    outline = plan.tunings(), sequence.windows, sequence.reset_time, sequence.sample_rate, table
    digest = hashlib.sha256(repr(outline).encode())
    digest.update(np.asarray(plan.points, float).tobytes())
    for segment in sequence.segments:
        digest.update(repr((segment.trigger, sorted(segment.waveforms))).encode())
        for channel in sorted(segment.waveforms):
            digest.update(segment.waveforms[channel].tobytes())
    return digest.hexdigest()[:16]


def checkpoint_of(experiment: Experiment, earlier: list[StepResult], recipe: Recipe) -> Checkpoint:
    """What to store with ``experiment``, which follows the steps ``earlier`` of ``recipe``."""
    return Checkpoint(
        earlier=[step.guid for step in earlier if step.guid],
        played=digest_of(experiment),
        held={name: x for name, x in experiment.known.items() if name in HELD_BY_INSTRUMENTS},
        fingerprint=recipe.bench.fingerprint(),
    )


@dataclass(frozen=True)
class StoredStep:
    """A step of an unfinished calibration, as the database has it."""

    result: StepResult
    checkpoint: Checkpoint
    data: dict[str, Floats]
    sample: str


def _latest_unfinished(db: PathLike, sample: str | None) -> int:
    runs = [info for info in list_runs(db) if sample in (None, info.sample)]
    for info in reversed([info for info in runs if info.kind == STEP]):
        with open_run(info.run_id, db) as stored:
            if "checkpoint" not in stored.metadata:
                continue
        finished = (x.run_id for x in runs if (x.kind, x.status) == _FINISHED)
        for later in (run_id for run_id in finished if run_id > info.run_id):
            if info.guid in (step.guid for step in load_calibration(later, db).steps):
                raise InputError(
                    f"there is nothing to resume: the last calibration finished, as run {later}"
                )
        return info.run_id
    of_sample = "" if sample is None else f" of the sample {sample!r}"
    raise InputError(f"there is no unfinished calibration{of_sample} in {db}")


def unfinished_steps(run: int | str, db: PathLike, sample: str | None) -> list[StoredStep]:
    """The steps of the calibration that stopped at ``run``, or of the ``latest`` of ``sample``."""
    with open_run(_latest_unfinished(db, sample) if run == "latest" else run, db) as last:
        if last.kind != STEP or "checkpoint" not in last.metadata:
            raise InputError(
                f"run {run} is no step of a whole calibration, so nothing can resume from it"
            )
        earlier = Checkpoint.model_validate_json(last.metadata["checkpoint"]).earlier
        return [
            StoredStep(
                step_of(stored),
                Checkpoint.model_validate_json(stored.metadata["checkpoint"]),
                columns_of(stored),
                stored.dataset.sample_name,
            )
            for stored in (*map(last.other, earlier), last)
        ]


def still_valid(recipe: Recipe, stored: list[StoredStep]) -> list[StepResult]:
    """The leading steps that would play the same today, and find the same in the same data.

    A refusal often asks for another setting. This finds the first step that the change touches.
    """
    # The unfinished calibration may have left the sources retuned, which changes the guesses.
    known = recipe.bench.nominal_figures() | stored[0].checkpoint.held
    experiments = (step for step in recipe.steps(known) if isinstance(step, Experiment))
    valid = []
    for step, experiment in zip(stored, experiments, strict=False):
        if step.result.status != "measured" or experiment.name != step.result.name:
            break
        if digest_of(experiment) != step.checkpoint.played:
            break
        try:
            if not _same(experiment.fit(step.data).figures, step.result.figures):
                break
        except CalibrationError:
            break
        known |= step.result.figures
        valid.append(step.result)
    return valid


def _same(found: dict[str, Figure], before: dict[str, Figure]) -> bool:
    return found.keys() == before.keys() and all(
        math.isclose(x.value, before[name].value, rel_tol=1e-6, abs_tol=0.01 * x.error)
        for name, x in found.items()
    )
