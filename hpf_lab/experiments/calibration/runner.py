"""Running the steps of a whole calibration, and storing what they found."""

import time
import warnings
from collections.abc import Iterator
from collections.abc import Sequence as Listing
from contextlib import contextmanager

import numpy as np

from ..._base.errors import CalibrationError, HpfWarning
from ..._base.progress import track
from ...results.calibration import Calibration
from ...results.figure import Figure
from ...results.step import StepResult
from ...station.bench import Bench
from ...storage import Database, Variable
from .refusal import RefusedError
from .resuming import checkpoint_of
from .schedule import Recipe
from .step import Skipped
from .take_step import take_step


def skipped_step(step: Skipped, bench: Bench) -> StepResult:
    """How a calibration of ``bench`` lists ``step``."""
    return StepResult(
        name=step.name, status="skipped", reason=step.reason, simulated=bench.simulated
    )


@contextmanager
def pointing_to_the_report(database: Database) -> Iterator[None]:
    """Tell the user where in ``database`` a refused fit can be seen."""
    try:
        yield
    except RefusedError as error:
        if error.step.run_id is not None:
            # In place of the database's own note, which speaks of blocks of shots.
            error.__notes__ = [
                f'To see the data and the fit: hpf-lab report {error.step.run_id} --db "'
                f'{database.path}"'
            ]
        raise


def calibrate_whole(
    recipe: Recipe, database: Database, kept: Listing[StepResult] = ()
) -> Calibration:
    """Run every step of ``recipe``, and store the whole as one more run.

    Args:
        recipe: The station and its steps.
        database: Where to store them.
        kept: The leading steps of an unfinished calibration, which are not measured again.

    Returns:
        The calibration, with its figures set in the instruments.
    """
    bench = recipe.bench
    known = bench.nominal_figures()
    total = len(recipe.outline(known))
    found: dict[str, Figure] = {}
    steps: list[StepResult] = []
    unused = list(kept)
    bench.reseed(database.seed, stage=0)
    try:
        with pointing_to_the_report(database):
            for step in track(recipe.steps(known), "calibrating", total):
                if isinstance(step, Skipped):
                    result = skipped_step(step, bench)
                elif unused and unused[0].name == step.name:
                    result = unused.pop(0)
                else:
                    unused.clear()
                    checkpoint = checkpoint_of(step, steps, recipe).model_dump_json()
                    result = take_step(step, bench, database, metadata={"checkpoint": checkpoint})
                steps.append(result)
                known |= result.figures
                found |= result.figures
    except (Exception, KeyboardInterrupt) as error:
        if done := sum(step.status == "measured" for step in steps):
            error.add_note(
                f"The {done} finished steps are kept. To go on from there: hpf-lab calibrate "
                "--resume, with the same station and database."
            )
        raise

    readouts = [step.readout for step in steps if step.readout]
    if not readouts:
        raise CalibrationError("no step measured the readout's response, which tomography needs")
    calibration = Calibration(
        figures=found,
        readout=readouts[-1],
        settings=bench.settings,
        steps=steps,
        fingerprint=bench.fingerprint(),
        sample=database.sample,
        # A resumed calibration is as old as its oldest step.
        timestamp=kept[0].timestamp if kept else time.time(),
        simulated=bench.simulated,
    )
    return store_calibration(calibration, bench, database)


def store_calibration(calibration: Calibration, bench: Bench, database: Database) -> Calibration:
    """Give ``bench`` the figures, write ``calibration`` as a run and warn of its caveats."""
    bench.update(calibration.known)
    misfits = [x.reduced_chi_square for x in calibration.fits if x.reduced_chi_square is not None]
    variables = [
        Variable("fit", "Fit, in the order taken"),
        Variable("reduced_chi_square", "Reduced chi-square", "", "fit", len(misfits)),
    ]
    metadata = {
        "calibration": calibration.model_dump_json(),
        "summary": f"k = {calibration['k']}, eta = {calibration['eta']}",
    }
    parents = {step.guid: "fitted from" for step in calibration.steps if step.guid}
    if calibration.based_on:
        parents[calibration.based_on] = "based on"
    snapshot = bench.snapshot()
    with database.run("calibration", "calibration", variables, metadata, snapshot, parents) as run:
        run.add({"fit": np.arange(1, len(misfits) + 1), "reduced_chi_square": np.array(misfits)})
    for caveat in calibration.caveats:
        warnings.warn(caveat, HpfWarning, stacklevel=4)
    return calibration.model_copy(update={"run_id": run.run_id, "guid": run.guid})
