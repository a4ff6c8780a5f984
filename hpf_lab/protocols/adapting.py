"""Make a table playable: give it the controller's dead time, and merge its bins."""

from dataclasses import replace

import numpy as np

from hpf_drivers import FeedbackTable, InputError, Window

from ..model.average import AverageDynamics
from ..model.device import Device
from ..model.operators import FIDELITY, Floats, observable
from .constraints import Constraints

_TRACE = observable(np.eye(4))


def retime(table: FeedbackTable, constraints: Constraints) -> FeedbackTable:
    """Put a table on the timing grid, with room for the latency and the pulse after each window.

    Windows keep their lengths, so the table grows by any dead time that it lacked.
    """
    if not (table.windows or table.estimator):
        return replace(table, duration=constraints.ceil(table.duration))
    latency = constraints.ceil(max(table.latency, constraints.latency))
    pulse_length = constraints.ceil(max(table.pulse_length, constraints.pulse_length))
    windows, free_before, free_now = [], 0.0, 0.0
    for number, window in enumerate(table.windows, 1):
        start = free_now + constraints.ceil(max(window.start - free_before, 0.0))
        length = constraints.round(window.length)
        if length < constraints.shortest_window * (1 - 1e-9):
            raise InputError(
                f"window {number} lasts {window.length * 1e9:.6g} ns, which is shorter than the "
                f"latency or shortest window of {constraints.shortest_window * 1e9:.6g} ns"
            )
        windows.append(Window(start, start + length, window.edges, window.angles))
        free_before = window.stop + table.dead_time
        free_now = start + length + latency + pulse_length
    rest = table.duration - free_before
    return replace(
        table,
        duration=free_now + (constraints.ceil(rest) if rest > 1e-9 * table.duration else 0.0),
        windows=tuple(windows),
        latency=latency,
        pulse_length=pulse_length,
    )


def coarsen(
    table: FeedbackTable, device: Device, constraints: Constraints
) -> tuple[FeedbackTable, float]:
    """Return a table within the limits on bins, and the fidelity that this is predicted to cost.

    The cost is that of the average state, with a loop that has no lag.
    """
    sizes = [len(window.angles) for window in table.windows]
    bins = constraints.max_bins
    if sum(min(size, bins) for size in sizes) > constraints.max_entries:
        bins = max(constraints.max_entries // len(sizes), 2)
    if max(sizes, default=0) <= bins:
        return table, 0.0
    dynamics = AverageDynamics(device)
    times = np.array([window.start for window in table.windows] + [table.duration])
    *before, final = dynamics.evolve(table, times)
    windows = []
    for window, state in zip(table.windows, before, strict=True):
        by_level = dynamics.window_maps(window.length, 0.0) @ state @ _TRACE
        chances = dynamics.bin_weights(window.edges, window.length) @ by_level
        windows.append(_merged(window, np.maximum(chances, 1e-12), bins))
    coarse = replace(table, windows=tuple(windows))
    return coarse, float(FIDELITY @ (final - dynamics.evolve(coarse, times[-1:])[0]))


def _merged(window: Window, chances: Floats, bins: int) -> Window:
    """Join the neighbours whose shared angle adds the least mean squared error, in rounds."""
    edges, angles = window.edges, window.angles
    while len(angles) > bins:
        costs = np.diff(angles) ** 2 / (1 / chances[1:] + 1 / chances[:-1])
        rank = np.argsort(np.argsort(costs, kind="stable"))
        beside = np.pad(rank, 1, constant_values=len(rank))
        wanted = max(1, (len(angles) - bins) // 3)
        kept = (rank >= wanted) | (rank > beside[:-2]) | (rank > beside[2:])
        starts = np.flatnonzero(np.concatenate([[True], kept]))
        totals = np.add.reduceat(chances, starts)
        edges, angles = edges[kept], np.add.reduceat(chances * angles, starts) / totals
        chances = totals
    return Window(window.start, window.stop, edges, angles)
