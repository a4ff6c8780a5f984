"""The calibration steps in order: each needs only what those before it found."""

from collections.abc import Iterator

from hpf_drivers import Rig

from ....results.catalogue import Figures
from ....results.settings import Settings
from ..step import Experiment, Skipped
from .feedback import lookup
from .feedback import order as feedback_steps
from .measurement import order as measurement_steps
from .qubit import order as qubit_steps
from .readout import flight, population
from .readout import levels as readout
from .readout.response import ReadoutResponse
from .tone import limit as tone_limit
from .tone import order as tone
from .tone import strength as tone_strength


def steps(
    settings: Settings, known: Figures, rig: Rig, feedback: bool
) -> Iterator[Experiment | Skipped]:
    """Every step of a bring-up.

    Args:
        settings: The station's settings.
        known: The figures so far. It is read afresh for each step, so the caller may add to it as
            results come.
        rig: The instruments, whose capabilities decide which steps can run.
        feedback: Whether to calibrate the analog loop and test the look-ups, where there are any.

    Yields:
        Each step, or `Skipped` for one that this station cannot run.
    """
    yield from flight.steps(settings, known, rig)
    yield from qubit_steps.finding_steps(settings, known, rig)
    # Far from the half-parity point, one qubit has too little contrast for the steps that follow.
    yield from tone.search_steps(settings, known, rig)
    yield from readout.steps(settings, known, rig)
    yield from qubit_steps.pulse_steps(settings, known, rig)
    yield from tone.steps(settings, known, rig)
    # The herald's threshold holds only for the final tone and pulses.
    yield from population.steps(settings, known, rig)
    yield from tone_strength.amplitude_steps(settings, known, rig)
    yield from measurement_steps.steps(settings, known, rig)
    yield from tone_limit.steps(settings, known, rig)
    if feedback:
        if "continuous" in rig.controller.limits.kinds:
            yield from feedback_steps.loop_steps(settings, known, rig)
        yield from lookup.steps(settings, known, rig)
    yield ReadoutResponse("readout response", settings, known)
