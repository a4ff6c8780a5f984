"""From the volts on the cables to the terms of the master equation."""

import math
from dataclasses import dataclass

import numpy as np

from hpf_drivers import EstimatorTask, Lookup, Segment
from hpf_drivers.sequence import DRIVE_CHANNELS, GAIN_CHANNELS, GATE, READOUT_CHANNELS
from hpf_lab.model import Controls, Device
from hpf_lab.model.controls import StepEstimator, StepLookup
from hpf_lab.model.operators import Floats
from hpf_lab.model.playback import nearest
from hpf_lab.model.trajectories import Simulation


@dataclass(frozen=True)
class Wiring:
    """The true figures at one moment. See `SimulatedDevice` for their meaning."""

    device: Device
    reference_amplitude: float
    signal_gain: float
    signal_offset: float
    signal_phase: float
    rabi_rates: tuple[float, float]
    loop_gains: tuple[float, float]
    detunings: tuple[float, float]


def shot_simulation(
    wiring: Wiring, segment: Segment, awg_rate: float, step_rate: float, samples: range
) -> Simulation:
    """One segment, from the thermal state to the last of ``samples`` after its trigger."""
    trigger = round(segment.trigger * step_rate)
    steps, ratio = trigger + samples.stop, round(awg_rate / step_rate)

    def sampled(*channels: str) -> Floats:
        volts = np.zeros((len(channels), steps * ratio))
        for row, channel in zip(volts, channels, strict=True):
            if channel in segment.waveforms:
                row[: segment.samples] = segment.waveforms[channel][: len(row)]
        return np.asarray(volts.reshape(len(channels), steps, ratio).mean(axis=-1).T)

    x, y = (sampled(*axis) for axis in zip(*DRIVE_CHANNELS, strict=True))
    tone, gain, gate = sampled(*READOUT_CHANNELS), sampled(*GAIN_CHANNELS), sampled(GATE)

    # A wait is one exact step, unless the loop or the digitizer needs its noise.
    idle = np.count_nonzero(np.hstack([x, y, tone, gain, gate]), axis=1) == 0
    idle[trigger:] = False
    idle[: np.flatnonzero(gain.any(axis=1)).max(initial=-1) + 1] = False
    starts = np.flatnonzero(~(idle & np.concatenate([[False], idle[:-1]])))
    edges = np.append(starts, steps) / step_rate

    amplitude = (tone[starts] @ [1, 1j]) / wiring.reference_amplitude
    multiplied = gain[starts] * wiring.loop_gains
    lookups = (_lookup(wiring, lookup, edges) for lookup in segment.lookups)
    controls = Controls(
        np.diff(edges),
        strength=np.abs(amplitude) ** 2,
        phase=wiring.signal_phase + np.angle(amplitude),
        x=x[starts] * wiring.rabi_rates,
        y=y[starts] * wiring.rabi_rates + multiplied * wiring.signal_offset,
        # With |1> above |0> and σz|0> = +|0>, a qubit above its carrier has H = −Δ σz/2.
        detuning=-math.tau * np.array([wiring.detunings]),
        gain=multiplied * wiring.signal_gain,
        gate=gate[starts, 0],
        lookups=tuple(lookup for lookup in lookups if lookup.window and lookup.pulse),
        estimator=_estimator(wiring, segment.estimator, edges) if segment.estimator else None,
    )
    first, second = ([1 - p, p] for p in wiring.device.thermal_population)
    return Simulation(wiring.device, controls, np.diag(np.kron(first, second)))


def _lookup(wiring: Wiring, lookup: Lookup, edges: Floats) -> StepLookup:
    # No controller can act on a signal that is still in the cables.
    pulse_start = max(lookup.pulse_start, lookup.stop + wiring.device.delay)
    gain = wiring.signal_gain or 1e-30
    rising = slice(None, None, 1 if gain > 0 else -1)
    return StepLookup(
        window=range(nearest(edges, lookup.start), nearest(edges, lookup.stop)),
        pulse=range(nearest(edges, pulse_start), nearest(edges, pulse_start + lookup.pulse_length)),
        edges=((lookup.edges - wiring.signal_offset) / gain)[rising],
        angles=(lookup.amplitudes * wiring.rabi_rates * lookup.pulse_length)[rising],
    )


def _estimator(wiring: Wiring, task: EstimatorTask, edges: Floats) -> StepEstimator:
    """The controller sees volts, and scales them by its calibration: right or wrong."""
    first, second = np.multiply(wiring.rabi_rates, task.pi_areas) / math.pi
    return StepEstimator(
        steps=range(nearest(edges, task.start), nearest(edges, task.stop)),
        beliefs=task.beliefs,
        initial=task.table.initial,
        assumed_delay=task.table.latency,
        actual_delay=max(task.table.latency, wiring.device.delay),
        max_rate=math.pi / task.table.pulse_length,
        scale=wiring.signal_gain / task.signal_gain,
        shift=(wiring.signal_offset - task.signal_offset) / task.signal_gain,
        response=(first, second),
    )
