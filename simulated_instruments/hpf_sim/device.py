"""The simulated sample: two transmons, their amplifier chain and the analog loop."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import InstrumentBaseKWArgs, InstrumentChannel
from qcodes.parameters import Parameter
from qcodes.validators import Ints

from hpf_drivers import InputError, Segment, Sequence
from hpf_drivers.validators import Finite
from hpf_drivers.virtual import VirtualInstrument, add_setting
from hpf_lab.model import Device
from hpf_lab.model.device import NO_EFFICIENCY
from hpf_lab.model.operators import Complexes
from hpf_lab.model.trajectories import Simulation, in_threads, stream_key

from .wiring import Wiring, shot_simulation

Volts = NDArray[np.float32]
"""I and Q at the digitizer's input: shape (samples, 2, shots)."""

_SAMPLES_A_TASK = 100_000


class SimulatedQubit(InstrumentChannel):
    def __init__(
        self, parent: "SimulatedDevice", name: str, pi_amplitude: float, loop_gain: float
    ) -> None:
        super().__init__(parent, name)
        paper, lifetime = Device.paper(), Finite(1e-9, 1e12)
        self.t1 = add_setting(self, "t1", paper.t1[0], "s", lifetime, "Relaxation time.")
        self.t_phi = add_setting(
            self, "t_phi", paper.t_phi[0], "s", lifetime, "Intrinsic dephasing."
        )
        self.detuning = add_setting(
            self, "detuning", 0.0, "Hz", Finite(-1e8, 1e8), "Above the unshifted carrier."
        )
        self.thermal_population = add_setting(
            self, "thermal_population", 0.0, "", Finite(0, 0.5), "Excited population at rest."
        )
        self.rabi_rate = add_setting(
            self, "rabi_rate", math.pi / 20e-9 / pi_amplitude, "rad/s/V", Finite(0), "Of the drive."
        )
        self.loop_gain = add_setting(
            self, "loop_gain", loop_gain, "rad/s/V^2", Finite(), "Per volt of gain and of signal."
        )
        self.carrier_shift = 0.0
        """How far the microwave source is from its nominal frequency, in Hz."""


class SimulatedDevice(VirtualInstrument):
    """The true device. Its figures are for tests and users; no measurement script reads them.

    Every shot starts from the thermal state, however short the reset time is. The defaults are
    the paper's device.
    """

    simulated = True

    def __init__(self, name: str, **kwargs: Unpack[InstrumentBaseKWArgs]) -> None:
        super().__init__(name, **kwargs)
        paper, lag = Device.paper(), Finite(0, 1e-4)
        self.k = add_setting(
            self, "k", paper.k, "1/s", Finite(1e2, 1e10), "Strength at the reference amplitude."
        )
        self.eta = add_setting(
            self, "eta", paper.eta, "", Finite(0, 1, nonzero=NO_EFFICIENCY), "Efficiency."
        )
        self.link_dephasing = add_setting(
            self, "link_dephasing", paper.link_dephasing, "", Finite(0, 100), "Of qubit 1, per k."
        )
        self.loop_delay = add_setting(self, "loop_delay", paper.delay, "s", lag, "Of the cables.")
        self.loop_time_constant = add_setting(
            self, "loop_time_constant", paper.time_constant, "s", lag, "Of the loop's low-pass."
        )
        self.reference_amplitude = add_setting(
            self, "reference_amplitude", 0.05, "V", Finite(1e-6), "The tone that gives k."
        )
        self.signal_gain = add_setting(self, "signal_gain", 4.3e-3, "V", Finite(), "Per unit X.")
        self.signal_offset = add_setting(self, "signal_offset", 11e-3, "V", Finite(), "DC, on I.")
        self.signal_phase = add_setting(self, "signal_phase", 0.7, "rad", Finite(), "From I to Q.")
        self.gain_drift = add_setting(
            self, "gain_drift", 0.0, "1/s", Finite(-1, 1), "Of the log of the gain, in fridge time."
        )
        self.amplifier_bandwidth = add_setting(
            self, "amplifier_bandwidth", 0.0, "Hz", Finite(0), "At -3 dB; 0 means unlimited."
        )
        self.q1 = SimulatedQubit(self, "q1", pi_amplitude=0.283, loop_gain=2.1e10)
        self.q2 = SimulatedQubit(self, "q2", pi_amplitude=0.327, loop_gain=-1.7e10)
        self.qubits = (self.q1, self.q2)
        for qubit in self.qubits:
            self.add_submodule(qubit.short_name, qubit)

        self._acquisitions = 0
        self._clock = 0.0
        self.seed: Parameter = self.add_parameter(
            "seed",
            initial_value=0,
            vals=Ints(0),
            set_cmd=self._restart_streams,
            docstring="Setting it restarts the random numbers. Each run sets it.",
        )
        self._last: tuple[Sequence, float, Wiring] | None = None
        self._compiled: tuple[object, list[Simulation]] = (None, [])

    def _restart_streams(self, _seed: int) -> None:
        self._acquisitions = 0

    def figures(self) -> Device:
        """The true figures, as the model takes them."""
        bandwidth = self.amplifier_bandwidth()
        return Device(
            k=self.k(),
            eta=self.eta(),
            t1=(self.q1.t1(), self.q2.t1()),
            t_phi=(self.q1.t_phi(), self.q2.t_phi()),
            link_dephasing=self.link_dephasing(),
            delay=self.loop_delay(),
            time_constant=self.loop_time_constant(),
            thermal_population=(self.q1.thermal_population(), self.q2.thermal_population()),
            amplifier_time_constant=1 / (math.tau * bandwidth) if bandwidth else 0.0,
        )

    def _wiring(self) -> Wiring:
        def both(read: Callable[[SimulatedQubit], float]) -> tuple[float, float]:
            return read(self.q1), read(self.q2)

        return Wiring(
            device=self.figures(),
            reference_amplitude=self.reference_amplitude(),
            signal_gain=self.signal_gain() * math.exp(self.gain_drift() * self._clock),
            signal_offset=self.signal_offset(),
            signal_phase=self.signal_phase(),
            rabi_rates=both(lambda qubit: qubit.rabi_rate()),
            loop_gains=both(lambda qubit: qubit.loop_gain()),
            detunings=both(lambda qubit: qubit.detuning() - qubit.carrier_shift),
        )

    def respond(
        self,
        sequence: Sequence,
        shots: int,
        sample_rate: float,
        samples: range,
        digitise: Callable[[Volts], NDArray[Any]],
        first_shot: int = 0,
    ) -> NDArray[Any]:
        """Play ``shots`` shots, and return what ``digitise`` makes of them, a row a shot.

        Args:
            sample_rate: Of the records. It is also the rate of the simulation's steps.
            samples: Which samples to record, counted from each segment's trigger.
            digitise: Called on batches from several threads. It may overwrite its argument.
            first_shot: How many shots the AWG has played since it started.
        """
        wiring = self._wiring()
        self._last = sequence, sample_rate, wiring
        if self._compiled[0] != (key := (sequence, sample_rate, samples, wiring)):
            self._compiled = (
                key,
                [
                    shot_simulation(wiring, segment, sequence.sample_rate, sample_rate, samples)
                    for segment in sequence.segments
                ],
            )
        simulations = self._compiled[1]
        count, batch = len(simulations), 64 * max(_SAMPLES_A_TASK // len(samples) // 64, 1)
        stream = self.seed(), self._acquisitions
        tasks = []
        for position in range(min(count, shots)):
            rows = range(position, shots, count)
            key_of_segment = stream_key(*stream, position)
            tasks += [
                (simulations[(first_shot + position) % count], key_of_segment, rows, at)
                for at in range(0, len(rows), batch)
            ]

        def play(task: tuple[Simulation, np.uint64, range, int]) -> tuple[range, NDArray[Any]]:
            simulation, shot_key, rows, at = task
            volts = simulation.records(
                shot_key,
                range(at, min(at + batch, len(rows))),
                range(simulation.steps - len(samples), simulation.steps),
            )
            volts *= np.float32(wiring.signal_gain)
            volts[:, 0] += np.float32(wiring.signal_offset)
            return rows[at : at + batch], digitise(volts)

        parts = in_threads(play, tasks)
        result = np.empty((shots, *parts[0][1].shape[1:]), parts[0][1].dtype)
        for rows, part in parts:
            result[rows.start : rows.stop : rows.step] = part
        self._acquisitions += 1
        self._clock += shots * sequence.shot_time
        return result

    def true_state(self, time: float | None = None, shots: int = 400_000) -> Complexes:
        """The mean state that the last sequence prepares, from ``shots`` fresh trajectories.

        Args:
            time: From the start of a shot. By default, just before the tomography pulses.
        """
        if self._last is None:
            raise InputError(f"{self.name}: nothing has been played yet")
        sequence, sample_rate, wiring = self._last
        time = sequence.segments[0].tomography_start if time is None else time
        if time is None:
            raise InputError(f"{self.name}: the sequence marks no tomography, so give a time")

        def mean_state(segment: Segment) -> Complexes:
            from_start = replace(segment, trigger=0.0)
            samples = range(round(time * sample_rate))
            shot = shot_simulation(wiring, from_start, sequence.sample_rate, sample_rate, samples)
            key = stream_key(self.seed(), 2**40, sequence.segments.index(segment))
            return np.asarray(shot.run(-(-shots // len(sequence.segments)), key).mean_states[0])

        return np.asarray(np.mean([mean_state(s) for s in sequence.segments], axis=0))
