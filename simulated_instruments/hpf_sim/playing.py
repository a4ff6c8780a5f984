"""Playing a sequence on the wiring, shot by shot."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpf_drivers import InputError, Segment, Sequence
from hpf_lab.model.operators import Complexes
from hpf_lab.model.trajectories import Simulation, in_threads, stream_key

from .reset import starting_states
from .wiring import Wiring, shot_simulation

Volts = NDArray[np.float32]
"""I and Q at the digitizer's input: shape (samples, 2, shots)."""

_Task = tuple[Simulation, np.uint64, range, int]
"""A segment's simulation, its random key, its rows in the result, and the first of them to play."""

_SAMPLES_A_TASK = 100_000
_MOMENTS_OF_DRIFT = 5
_GROUND = np.diag([1.0, 0, 0, 0])


class Player:
    """Holds the last sequence in compiled form, and the wirings that it was played on."""

    def __init__(self) -> None:
        self._loaded: object = None
        self._wirings: list[Wiring] = []

    @property
    def has_played(self) -> bool:
        return bool(self._wirings)

    def load(
        self,
        sequence: Sequence,
        wiring: Wiring,
        step_rate: float,
        samples: range,
        carry_over: bool,
        seed: int,
    ) -> None:
        """Get ready to record ``samples`` after each trigger. Compiles only what has changed."""
        if not self._wirings or sequence is not self._sequence or _retuned(wiring, self._wirings):
            self._wirings = []
        self._wirings.append(wiring)
        if self._loaded == (key := (sequence, wiring, step_rate, samples, carry_over)):
            return
        self._loaded = None
        self._sequence: Sequence = sequence
        self._step_rate, self._samples = step_rate, len(samples)
        compiled: dict[object, Simulation] = {}
        waits = []
        for segment in sequence.segments:
            trigger = round(segment.trigger * step_rate)
            steps = trigger + samples.stop
            if segment not in compiled:
                compiled[segment] = shot_simulation(
                    wiring, segment, sequence.sample_rate, step_rate, steps, trigger + samples.start
                )
            unplayed = segment.samples / sequence.sample_rate - steps / step_rate
            waits.append(max(sequence.reset_time + unplayed, 0.0))
        self._simulations = [compiled[segment] for segment in sequence.segments]
        self._starts = [wiring.rest_state] * len(waits)
        if carry_over:
            self._starts = starting_states(wiring, self._simulations, waits, seed)
            self._simulations = list(map(Simulation.starting_from, self._simulations, self._starts))
        self._loaded = key

    def play(
        self,
        shots: int,
        first_shot: int,
        stream: tuple[int, int],
        digitise: Callable[[Volts], NDArray[Any]],
    ) -> NDArray[Any]:
        """See `SimulatedDevice.respond`. ``stream`` picks the random numbers."""
        wiring, count, samples = self._wirings[-1], len(self._simulations), self._samples
        batch = 64 * max(_SAMPLES_A_TASK // samples // 64, 1)
        extra_noise = wiring.digitizer_noise * self._step_rate / (8 * wiring.device.signal_rate)
        tasks = []
        for position in range(min(count, shots)):
            rows, key = range(position, shots, count), stream_key(*stream, position)
            simulation = self._simulations[(first_shot + position) % count]
            tasks += [(simulation, key, rows, at) for at in range(0, len(rows), batch)]

        def digitised(task: _Task) -> NDArray[Any]:
            simulation, key, rows, at = task
            volts = simulation.records(
                key,
                range(at, min(at + batch, len(rows))),
                range(simulation.steps - samples, simulation.steps),
                wiring.signal_gain,
                wiring.signal_offset,
            )
            if extra_noise:
                deviates = np.random.default_rng([int(key), at]).standard_normal(
                    volts.shape, np.float32
                )
                volts += np.float32(wiring.signal_gain * math.sqrt(extra_noise)) * deviates
            return digitise(volts)

        def keep(task: _Task, part: NDArray[Any]) -> None:
            _, _, rows, at = task
            result[rows.start :: rows.step][at : at + batch] = part

        # The first batch shows what kind of rows the digitizer makes.
        first = digitised(tasks[0])
        result = np.empty((shots, *first.shape[1:]), first.dtype)
        keep(tasks[0], first)
        in_threads(lambda task: keep(task, digitised(task)), tasks[1:])
        return result

    def true_state(
        self, time: float | None, shots: int, seed: int, labels: Sequence | None
    ) -> Complexes:
        """See `SimulatedDevice.true_state`."""
        sequence, rate = _labelled(self._sequence, labels), self._step_rate
        marked = [n for n, x in enumerate(sequence.segments) if x.tomography_start is not None]
        if time is None and not marked:
            raise InputError("the sequence marks no tomography, so give true_state a time")
        numbers = marked or list(range(len(sequence.segments)))
        states = []
        for turn, number in enumerate(numbers):
            # Each segment takes another moment of the drift, so that together they span it.
            moment = (turn % _MOMENTS_OF_DRIFT + 0.5) / min(_MOMENTS_OF_DRIFT, len(numbers))
            wiring = self._wirings[int(moment * len(self._wirings))]
            segment = sequence.segments[number]
            until, frame = segment.tomography_start or 0.0, segment.tomography_frame
            if time is not None:
                until, frame = segment.preparation_start + time, (0.0, 0.0)
            steps = round(until * rate) + wiring.flight_steps(rate)
            shot = shot_simulation(wiring, segment, sequence.sample_rate, rate, steps, steps, frame)
            start = self._starts[number] if segment.heralded_at is None else _GROUND
            run = shot.starting_from(start).run(
                -(-shots // len(numbers)), stream_key(seed, 2**40, number)
            )
            states.append(run.mean_states[0])
        return np.asarray(np.mean(states, axis=0))


def _labelled(played: Sequence, labels: Sequence | None) -> Sequence:
    """``played``, with each segment marked as the one in ``labels`` is, by their triggers."""
    if labels is None or len(labels.segments) != len(played.segments):
        return played

    def marked(segment: Segment, source: Segment) -> Segment:
        later, start = segment.trigger - source.trigger, source.tomography_start
        return replace(
            segment,
            tomography_start=None if start is None else start + later,
            tomography_frame=source.tomography_frame,
            preparation_start=source.preparation_start + later,
            heralded_at=source.heralded_at,
        )

    return replace(played, segments=tuple(map(marked, played.segments, labels.segments)))


def _retuned(wiring: Wiring, earlier: list[Wiring]) -> bool:
    """Whether the device has been changed, in a figure that does not drift."""
    now, before = (
        (x.device, x.tone_offset, [replace(line, detuning=0.0) for line in x.lines])
        for x in (wiring, earlier[-1])
    )
    return now != before
