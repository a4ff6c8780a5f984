"""The compiled loop over shots and time steps."""

import inspect
import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _fastmath, _lanes, _levels
from ._fastmath import (
    LANES,
    ONE,
    ZERO,
    Singles,
    called,
    compiled,
    fill_normals,
    inlined,
    seed_lanes,
    uniform,
)
from ._lanes import WORK_ROWS, aim, best_angle, level, lift, step, weigh
from ._levels import LEVEL_ROWS, Levels, draw, draw_detunings, measure

L = LANES
Indices = NDArray[np.int64]
# Numba checks its cache against this file alone. As a default argument, which is part of the
# cache's key, this makes a change to the others count as well.
_SOURCES = zlib.crc32("".join(map(inspect.getsource, (_fastmath, _lanes, _levels))).encode())


class Steps(NamedTuple):
    """What happens in each step, the same for every shot. The first axis is the step."""

    snr: Singles
    unobserved: Singles
    noise: Singles
    mixing: Singles
    """The matrix from the two outcomes, in units of the noise, to I and Q."""
    amplifier: Singles
    coupling: Singles
    """How far the coupling capacitors charge towards I and Q."""
    background: Singles
    """I and Q of |01>, from which the other states' signals count."""
    driven: NDArray[np.bool_]
    maps: Singles


class Loop(NamedTuple):
    """The analog loop, which runs for the first ``steps`` steps."""

    steps: int
    gate: Singles
    gain: Singles
    delay: int
    delay_fraction: np.float32
    smoothing: np.float32
    offset: np.float32
    limits: Singles


class Tables(NamedTuple):
    """Look-ups: each step's weight in a window's mean, window to decide, and share of a pulse."""

    weight: Singles
    decide: Indices
    pulse: Singles
    bins: Indices
    edges: Singles
    angles: Singles


class Observer(NamedTuple):
    """The real-time estimator, which runs from step ``first`` to just before ``stop``."""

    first: int
    stop: int
    initial: Singles
    maps: Singles
    """The decay in each of its steps, and last the identity."""
    snr: Singles
    unobserved: Singles
    per_noise: np.float32
    scale: np.float32
    shift: Singles
    assumed_delay: int
    actual_delay: int
    largest_turn: np.float32
    response: Singles


class Program(NamedTuple):
    initial: Singles
    settled: Singles
    """I and Q before the first step, ahead of the coupling capacitors."""
    real_steps: int
    """For how many steps ρ stays real."""
    steps: Steps
    levels: Levels
    loop: Loop
    tables: Tables
    observer: Observer


@inlined
def _fill(state: Singles, coordinates: Singles) -> None:
    for row in range(16):
        value = coordinates[row]
        for i in range(L):
            state[row * L + i] = value


@inlined
def _clear(values: Singles) -> None:
    for i in range(values.size):
        values[i] = ZERO


@inlined
def _slot(ring: Singles, n: int) -> Any:
    """Where step ``n``'s row starts in a ring whose number of rows is a power of two."""
    return np.uint64((n & (ring.size // L - 1)) * L)


@called
def _aligned(rows: int) -> Singles:
    """Zeros that start on a cache line: a vector that straddles two takes twice as long."""
    memory = np.zeros(rows * L + 16, np.float32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + rows * L]


@inlined
def _ring(delay: int) -> Singles:
    rows = 2
    while rows < delay + 2:
        rows *= 2
    return _aligned(rows)


@inlined
def _amplify(
    signal: Singles,
    charge: Singles,
    row: int,
    steps: Steps,
    n: int,
    x: Singles,
    y: Singles,
    at: Any,
) -> None:
    """Pass the outcomes ``x`` and ``y[at:]`` through the low-pass and high-pass, to I or Q."""
    a, b = steps.mixing[n, row, 0], steps.mixing[n, row, 1]
    rate, coupling, background = steps.amplifier[n], steps.coupling[n], steps.background[n, row]
    for i in range(L):
        wanted = a * x[i] + b * y[at + np.uint64(i)] + background
        held = charge[row * L + i]
        amplified = (ONE - rate) * (signal[row * L + i] + held) + rate * wanted
        held += coupling * (amplified - held)
        signal[row * L + i], charge[row * L + i] = amplified - held, held


@inlined
def _advance_states(
    steps: Steps, n: int, real: bool, turning: bool, states: Singles, work: Singles
) -> None:
    unobserved, maps = steps.unobserved[n], steps.maps
    if not steps.driven[n] and not turning:
        if real:
            step(states, work, unobserved, maps, n, True, False, False)
        else:
            step(states, work, unobserved, maps, n, False, False, False)
    elif not real:
        step(states, work, unobserved, maps, n, False, True, True)
    elif steps.driven[n]:
        step(states, work, unobserved, maps, n, True, True, True)
    else:
        step(states, work, unobserved, maps, n, True, False, True)


@inlined
def _close_loop(
    loop: Loop, n: int, signal: Singles, line: Singles, filtered: Singles, angles: Singles
) -> None:
    now, near, far = _slot(line, n), _slot(line, n - loop.delay), _slot(line, n - loop.delay - 1)
    gate, first, second = loop.gate[n], loop.gain[n, 0], loop.gain[n, 1]
    offset, limits = loop.offset, loop.limits
    low_1, high_1, low_2, high_2 = limits[0, 0], limits[0, 1], limits[1, 0], limits[1, 1]
    for i in range(L):
        line[now + np.uint64(i)] = gate * (signal[i] + offset)
    for i in range(L):
        arrived = line[near + np.uint64(i)]
        arrived += loop.delay_fraction * (line[far + np.uint64(i)] - arrived)
        filtered[i] += loop.smoothing * (arrived - filtered[i])
    for i in range(L):
        angles[i] = first * min(max(filtered[i], low_1), high_1)
        angles[L + i] = second * min(max(filtered[i], low_2), high_2)


@inlined
def _decide(tables: Tables, window: int, mean: Singles, held: Singles) -> None:
    for i in range(L):
        low, high = 0, tables.bins[window] - 1
        while low < high:
            middle = (low + high) // 2
            if mean[i] >= tables.edges[window, middle]:
                low = middle + 1
            else:
                high = middle
        held[i], held[L + i] = tables.angles[window, low, 0], tables.angles[window, low, 1]
        mean[i] = ZERO


@called
def _observe(
    observer: Observer,
    n: int,
    signal: Singles,
    belief: Singles,
    commands: Singles,
    pending: Singles,
    scratch: Singles,
    work: Singles,
    angles: Singles,
) -> None:
    """Update the estimate from the record, and command what is not already on its way."""
    own = n - observer.first
    shift = observer.shift[own]
    for i in range(L):
        scratch[i] = observer.per_noise * (observer.scale * signal[i] + shift)
    weigh(belief, scratch, observer.snr[own], work)
    step(belief, work, observer.unobserved[own], observer.maps, own, True, False, False)
    now = _slot(commands, n)
    assumed = _slot(commands, n - observer.assumed_delay)
    actual = _slot(commands, n - observer.actual_delay)
    limit, first, second = observer.largest_turn, observer.response[0], observer.response[1]
    for i in range(L):
        wanted = best_angle(belief, i) - pending[i]
        # Turns that differ by π give the same fidelity: take the shorter.
        wanted -= np.float32(np.pi) * np.rint(wanted * np.float32(1 / np.pi))
        commands[now + np.uint64(i)] = min(max(wanted, -limit), limit)
    for i in range(L):
        played = commands[assumed + np.uint64(i)]
        pending[i] += commands[now + np.uint64(i)] - played
        scratch[i] = scratch[L + i] = played
    weigh(belief, scratch, ZERO, work)
    aim(scratch, work)
    step(belief, work, ONE, observer.maps, observer.snr.size, True, False, True)
    for i in range(L):
        angles[i] += first * commands[actual + np.uint64(i)]
        angles[L + i] += second * commands[actual + np.uint64(i)]


@called
def _probe(
    state: Singles,
    count: int,
    probe: int,
    at: int,
    targets: Singles,
    sums: NDArray[np.float64],
    states: Singles,
) -> None:
    for i in range(count):
        fidelity = ZERO
        for row in range(16):
            sums[probe, row] += state[row * L + i]
            fidelity += targets[probe, row] * state[row * L + i]
        sums[probe, 16] += np.float64(fidelity) ** 2
    if states.size:
        for i in range(count):
            for row in range(16):
                states[at + i, probe, row] = state[row * L + i]


@compiled
def advance(
    program: Program,
    key: np.uint64,
    first_shot: int,
    shots: int,
    given: Singles,
    record_from: int,
    records: Singles,
    record_gain: np.float32,
    record_offset: np.float32,
    probes: Indices,
    targets: Singles,
    sums: NDArray[np.float64],
    states: Singles,
    sources: int = _SOURCES,
) -> None:
    """Run ``shots`` trajectories. An empty array switches its feature off.

    Args:
        given: Measured I, shape (steps, padded shots), to follow instead of sampling.
        records: Receives I and Q from step ``record_from`` on: (samples, 2, padded shots).
        record_gain: Multiplies what is recorded.
        record_offset: Is then added to I.
        probes: Rising numbers of steps after which the state is looked at.
        targets: For each probe, the row that gives a state's fidelity F.
        sums: Receives, for each probe, the sums of the coordinates and of F².
        states: Receives every shot's coordinates: (shots, probes, 16).
    """
    steps, loop, tables, observer = program.steps, program.loop, program.tables, program.observer
    # The quadrature without the signal has a stream of its own, and is drawn only if it matters.
    generators, idle_generators = _aligned(4).view(np.uint32), _aligned(4).view(np.uint32)
    levels = program.levels
    general = levels.along.size > 0
    needs_idle = records.size > 0 or bool(steps.mixing[:, 0, 1].any()) or levels.across_share > 0
    across, drifts, amplitudes = _aligned(1), _aligned(2), _aligned(LEVEL_ROWS)
    state, belief = _aligned(16), _aligned(16)
    noise, idle = _aligned(2), _aligned(2)
    outcome, filtered, mean = _aligned(1), _aligned(1), _aligned(1)
    signal, angles, held, scratch = _aligned(2), _aligned(2), _aligned(2), _aligned(2)
    pending, charge, work = _aligned(1), _aligned(2), _aligned(WORK_ROWS)
    line = _ring(loop.delay)
    commands = _ring(max(observer.assumed_delay, observer.actual_delay))

    for at in range(0, shots, L):
        count, column = min(L, shots - at), np.uint64(at)
        seed_lanes(generators, key, first_shot + at, 0)
        seed_lanes(idle_generators, key, first_shot + at, 1)
        _fill(state, program.initial)
        _fill(belief, observer.initial)
        for memory in (filtered, mean, signal, charge, held, pending, line, commands):
            _clear(memory)
        at_rest = charge if steps.coupling[0] else signal
        for i in range(L):
            at_rest[i], at_rest[L + i] = program.settled[0], program.settled[1]
        if general:
            draw_detunings(levels, idle_generators, drifts)
        probe = 0
        if probes.size and probes[0] == 0:
            _probe(state, count, 0, at, targets, sums, states)
            probe = 1

        for n in range(steps.snr.size):
            if given.size:
                per_noise, background = ONE / steps.noise[n], steps.background[n, 0]
                for i in range(L):
                    signal[i] = given[n, column + np.uint64(i)]
                    outcome[i] = (signal[i] - background) * per_noise
            else:
                if n % 2 == 0:
                    fill_normals(generators, noise)
                    if needs_idle:
                        fill_normals(idle_generators, idle)
                # Exact at any step size: the record is one state's signal plus Gaussian noise.
                snr, half = steps.snr[n], np.uint64(n % 2 * L)
                if general:
                    draw(levels, n, state, generators, noise, idle, half, outcome, across)
                else:
                    for i in range(L):
                        picked = level(state, i, uniform(generators, i))
                        outcome[i] = snr * picked + noise[half + np.uint64(i)]
                _amplify(signal, charge, 0, steps, n, outcome, idle, half)
                if records.size:
                    _amplify(signal, charge, 1, steps, n, outcome, idle, half)
            if 0 <= n - record_from < records.shape[0]:
                for quadrature in range(2):
                    row = records[n - record_from, quadrature]
                    offset = ZERO if quadrature else record_offset
                    for i in range(L):
                        row[column + np.uint64(i)] = (
                            record_gain * signal[quadrature * L + i] + offset
                        )

            observing = observer.first <= n < observer.stop
            weight, pulse = tables.weight[n], tables.pulse[n]
            if n < loop.steps:
                _close_loop(loop, n, signal, line, filtered, angles)
            else:
                _clear(angles)
            if weight:
                for i in range(L):
                    mean[i] += weight * signal[i]
            if tables.decide[n] >= 0:
                _decide(tables, tables.decide[n], mean, held)
            if pulse:
                for i in range(2 * L):
                    angles[i] += pulse * held[i]
            if observing:
                _observe(observer, n, signal, belief, commands, pending, scratch, work, angles)
            turning = n < loop.steps or pulse != 0 or observing
            if n % 64 == 63:
                lift(state)
                lift(belief)
            if general:
                measure(levels, n, state, outcome, across, drifts, amplitudes, work)
            else:
                weigh(state, outcome, steps.snr[n], work)
            if turning or steps.driven[n]:
                aim(angles, work)
            _advance_states(steps, n, n < program.real_steps, turning, state, work)

            if probe < probes.size and probes[probe] == n + 1:
                _probe(state, count, probe, at, targets, sums, states)
                probe += 1
