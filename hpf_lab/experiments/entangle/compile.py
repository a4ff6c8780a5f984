"""Designing and compiling a job for one station and calibration. Nothing is uploaded."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hpf_drivers import FeedbackTable, LimitError, Sequence

from ...analysis.signal import background, span_means
from ...analysis.tomography import SETTINGS
from ...model import Device, Prediction, evaluate
from ...model.average import AverageDynamics
from ...model.fields import tone_response
from ...model.operators import FIDELITY, Complexes, Floats
from ...model.playback import step_edges
from ...protocols import Protocol
from ...results.calibration import Calibration
from ...results.readout import starting_populations
from ...results.record import PredictedCurve, RunRecord
from ...station.bench import Bench
from .loop_needs import loop_needs
from .protocol_shots import entanglement_sequence, sample_edges, slices_of
from .references import Interleaved, interleaved
from .run_request import Job
from .timing_diagram import timing_of

BLOCK_SHOTS = 9216
"""At most this many shots, about a second of a fridge, are lost if the process is killed."""
_PREDICTION_STEPS = 40_000_000
_FEWEST_BLOCKS_TO_STOP = 40


def block_size(shots: int, largest: int, rounds_of: int) -> int:
    """Equal blocks, as QCoDeS needs them: a divisor of ``shots`` if there is a large one.

    None is above ``largest``, and a multiple of ``rounds_of`` is preferred. With no such divisor,
    the blocks add up to a few shots more.
    """
    fewest = math.ceil(shots / largest)
    sizes = [shots // n for n in range(fewest, 4 * fewest + 1) if shots % n == 0]
    return next(
        (n for n in sizes if n % rounds_of == 0), sizes[0] if sizes else -(-shots // fewest)
    )


@dataclass(frozen=True, eq=False)
class Prepared:
    """A job, ready to play.

    Attributes:
        slice_backgrounds: What the tone's constant part adds to each slice, in units of X.
        predicted_state: What tomography is expected to find.
    """

    job: Job
    calibration: Calibration
    table: FeedbackTable
    layout: Interleaved
    compiled: Sequence
    record: RunRecord
    needs_records: bool
    slice_backgrounds: Floats
    predicted_state: Complexes


def _model_error(table: FeedbackTable, calibration: Calibration) -> float:
    """How far the errors of the figures move the predicted fidelity, on a loop with no lag."""
    if table.estimator:
        table = Protocol("continuous", table.duration).design(calibration.device())

    def fidelity(name: str, step: float) -> float:
        moved = calibration[name].model_copy(update={"value": calibration[name].value + step})
        device = calibration.model_copy(
            update={"figures": calibration.figures | {name: moved}}
        ).device()
        return float(
            FIDELITY @ AverageDynamics(device).evolve(table, np.array([table.duration]))[0]
        )

    centre = fidelity("k", 0.0)
    steps = {"k": 1, "eta": -1, "link_dephasing": 1}
    return math.hypot(
        *(fidelity(n, sign * calibration[n].error) - centre for n, sign in steps.items())
    )


def _prediction(
    table: FeedbackTable, device: Device, bench: Bench, shots: int, seed: int
) -> Prediction:
    affordable = _PREDICTION_STEPS // len(step_edges(table, device))
    return evaluate(
        table,
        device,
        shots=max(min(affordable, shots, 100_000), 4000),
        seed=seed,
        points=51,
        steers_lookups=bench.rig.controller.limits.steers_lookups,
    )


def _block(job: Job, layout: Interleaved, at_once: int, round_of_shots: int) -> int:
    """The shots in a block, if the digitizer takes ``at_once`` segments."""
    largest = min(BLOCK_SHOTS, max(at_once * round_of_shots // len(layout.references) - 1, 1))
    if job.until_error:
        largest = min(largest, max(job.shots // _FEWEST_BLOCKS_TO_STOP, 10 * round_of_shots))
    # Every block starts at the first segment, so a mixture of preparations needs whole rounds.
    unit = round_of_shots if round_of_shots > len(SETTINGS) else 1
    return unit * block_size(-(-job.shots // unit), max(largest // unit, 1), len(SETTINGS))


def prepare(
    bench: Bench, job: Job, calibration: Calibration, seed: int, caveats: Iterable[str] = ()
) -> Prepared:
    """Design, compile and check against every limit.

    Args:
        bench: The station.
        job: What to measure.
        calibration: The figures to work from.
        seed: Of the prediction's trajectories.
        caveats: To store with the run.

    Returns:
        All that `measure` needs.
    """
    rig, settings, figures = bench.rig, bench.settings, calibration.known
    table, loss = job.table(bench, calibration)
    device = calibration.device()
    slices = slices_of(table, device, rig)
    steers = rig.controller.limits.steers_lookups
    sequence = entanglement_sequence(table, slices, calibration, settings, steers)
    layout = interleaved(sequence, settings, figures, job.shots)
    try:
        compiled = rig.compile(layout.sequence)
    except LimitError as error:
        needs = loop_needs(table, calibration, settings)
        if needs and needs.amplification > 1:
            error.add_note(f"For this table, {needs}.")
        raise
    records = job.raw or (job.selection.method == "filter" and rig.digitizer.limits.has_records)
    at_once = rig.digitizer.max_shots(compiled, records)
    block = _block(job, layout, at_once, len(sequence.segments))

    first, second = starting_populations(figures, heralded=layout.herald is not None)
    device = replace(device, initial_population=(first.value, second.value))
    prediction = _prediction(table, device, bench, job.shots, seed)
    edges = sample_edges(table, device, settings.sample_rate, settings.grid)
    response = tone_response(device, np.diff(edges), np.sqrt(table.strengths(edges)))
    record = RunRecord(
        shots=math.ceil(job.shots / block) * block,
        block=block,
        slices=slices,
        signals=span_means(response.signal_per_x, edges, slices).tolist(),
        arc=figures.signal_arc.value if device.cavities else 0.0,
        heralded=layout.herald is not None,
        interleaved=True,
        until_error=job.until_error,
        selection=job.selection,
        coarsening_loss=max(loss, 0.0),
        prediction=PredictedCurve(
            time=prediction.time.tolist(),
            fidelity=prediction.fidelity.tolist(),
            concurrence=prediction.concurrence.tolist(),
            final_error=math.hypot(prediction.fidelity_error[-1], _model_error(table, calibration)),
        ),
        timing=timing_of(compiled),
        gain_scale=job.gain_scale,
        caveats=list(caveats),
    )
    backgrounds = span_means(background(calibration, table, edges), edges, slices)
    return Prepared(
        job,
        calibration,
        table,
        layout,
        compiled,
        record,
        records,
        backgrounds,
        prediction.states[-1],
    )
