"""A feedback table as sampled controls, played by ideal instruments."""

import math

import numpy as np

from hpf_drivers import FeedbackTable, InputError

from .controls import Controls, StepEstimator, StepLookup
from .device import Device
from .operators import Floats

MAX_STEPS = 1_000_000
# Within a window only relaxation fails to commute with the measurement.
_STEPS_IN_A_WINDOW = 40
_STEP_TIMES_K = 0.005
_USUAL_STEPS_AT_MOST = 20_000


def step_edges(table: FeedbackTable, device: Device, dt: float | None = None) -> Floats:
    """Step boundaries that fall on every window and pulse edge.

    ``dt`` is the step while feedback is continuous. By default it is 0.005/k or just under,
    and up to 0.05/k for tables longer than 100/k.
    """
    lead = table.windows[0].start if table.windows else table.duration
    if dt is None:
        fine, coarse = (lead * device.k / step for step in (_STEP_TIMES_K, 10 * _STEP_TIMES_K))
        wanted = min(fine, max(coarse, _USUAL_STEPS_AT_MOST))
        # A multiple of 50 steps puts the points of a curve at round times.
        steps = 50 * math.ceil(wanted / 50)
    elif 0 < dt < math.inf:
        steps = max(round(lead / dt), 1)
    else:
        raise InputError(f"dt must be finite and above 0, not {dt:g} s")
    if steps > MAX_STEPS:
        raise InputError(
            f"a duration of {lead:g} s needs {steps:.3g} time steps, and the limit is {MAX_STEPS}. "
            "A bare number is in seconds"
        )
    parts = [np.linspace(0.0, lead, steps + 1)]
    for window in table.windows:
        pulse = window.stop + table.latency
        parts.append(np.linspace(window.start, window.stop, _steps_in(window.length, device) + 1))
        parts.append(np.linspace(pulse, pulse + table.pulse_length, 5))
    edges = np.sort(np.concatenate([*parts, [table.duration]]))
    return np.asarray(edges[np.concatenate([[True], np.diff(edges) > 1e-10 * table.duration])])


def _steps_in(length: float, device: Device) -> int:
    return min(math.ceil(length * device.k / (10 * _STEP_TIMES_K)), _STEPS_IN_A_WINDOW)


def nearest(edges: Floats, time: float) -> int:
    return int(np.abs(edges - time).argmin())


def controls_of(table: FeedbackTable, edges: Floats) -> Controls:
    """Sample ``table`` in the steps between ``edges``."""
    lookups = []
    for window in table.windows:
        first, stop = nearest(edges, window.start), nearest(edges, window.stop)
        pulse_stop = nearest(edges, window.stop + table.dead_time)
        pulse_first = min(nearest(edges, window.stop + table.latency), pulse_stop - 1)
        angles = np.column_stack([window.angles, window.angles])
        lookups.append(
            StepLookup(range(first, stop), range(pulse_first, pulse_stop), window.edges, angles)
        )
    estimator = (
        None
        if table.estimator is None
        else StepEstimator(
            range(len(edges) - 1),
            table.estimator,
            table.initial,
            assumed_delay=table.latency,
            actual_delay=table.latency,
            max_rate=math.pi / table.pulse_length if table.pulse_length else math.inf,
        )
    )
    return Controls(
        np.diff(edges),
        strength=table.strengths(edges),
        y=table.drive.means(edges) if table.drive else 0.0,
        gain=table.gain.means(edges) if table.gain else 0.0,
        lookups=tuple(lookups),
        estimator=estimator,
    )
