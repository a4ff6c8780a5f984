"""A device that breaks after its calibration: the step that is taken again names the fault."""

import numpy as np
import pytest

import hpf_lab
from conftest import REALISTIC, repeat
from hpf_lab import CalibrationError, Experiment, InputError
from hpf_lab.experiments.calibration.steps.qubit.coherence import Frequency
from hpf_lab.experiments.calibration.steps.tone import limit as tone_limit
from hpf_lab.experiments.calibration.steps.tone.strength import AmplitudeSearch

DEAD_DRIVE = {"device.q1.rabi_rate": 0}
DARK = {"device.k": 100, "device.eta": 1e-4, "device.signal_gain": 1e-6}
FAR_CAVITY = {"device.q2.cavity_frequency": 7.24e9}


@pytest.mark.parametrize(
    ("fault", "step", "words"),
    [
        (DEAD_DRIVE, "q1 mixer null", "makes no Rabi oscillation of q1"),
        (DEAD_DRIVE, "q1 frequency", "no Ramsey fringe of q1"),
        (DEAD_DRIVE, "q1 DRAG", "no effect of the q1 pulses"),
        (DEAD_DRIVE, "q1 null trim", "pulses do not arrive"),
        (DEAD_DRIVE, "q1 T1", "of the contrast that the readout gives"),
        (DEAD_DRIVE, "cavities", "pi pulse on q1 does not change the reflection"),
        (DEAD_DRIVE, "tone balance", r"no coherence of \|01>"),
        (DARK, "time of flight", "sees no edge"),
        (DARK, "cavities", "sees the tone at only"),
        (DARK, "thermal population", "population of q1 is not resolved"),
        (DARK, "readout response", "assigns X rightly in only"),
        ({"device.q1.skew": 1.0}, "q1 mixer", "near a right angle"),
        ({"device.q1.anharmonicity": -55e6}, "q1 DRAG", "too short for this transmon"),
        ({"device.q1.chi": -1.015e6}, "cavities", "opposite signs"),
        ({"device.q1.chi": 1e5}, "cavities", "Match their dispersive shifts"),
        (FAR_CAVITY, "cavities", "q2 lies above the sweep"),
        (
            {"device.q1.y_gain": 0.3, "awg.q1.voltage_limit": 0.4},
            "q1 mixer",
            "above the drive's limit",
        ),
    ],
)
def test_a_step_is_refused_for_the_fault_that_is_there(realistic, fault, step, words):
    settings = REALISTIC | {"setup.calibration_effort": 0.1} | fault
    with hpf_lab.load_station(settings=settings) as station:
        with pytest.raises(CalibrationError, match=words):
            repeat(station, realistic, step)
        assert not station.awg.running()


def test_a_herald_that_passes_too_few_shots_is_refused(realistic, monkeypatch):
    monkeypatch.setattr("hpf_lab.experiments.shots.herald.ground_level", lambda *_: -10.0)
    with hpf_lab.load_station(settings=REALISTIC) as station:
        with pytest.raises(CalibrationError, match="the herald of 'readout response' found"):
            repeat(station, realistic, "readout response")
        with pytest.raises(InputError, match="shots passed the herald"):
            hpf_lab.run(station, shots=36, postselect="none", calibration=realistic, seed=1)


def take(station, calibration, step):
    """Take a step that this calibration had no need of."""
    return hpf_lab.run_experiment(station, step, calibration=calibration, seed=1)


def test_a_carrier_that_moved_the_wrong_way_points_to_swapped_cables(station, calibration):
    def steps(settings, known, _):
        yield Frequency("q1", settings, known, can_park=False, moved_by=-1e6)

    station.device.q1.detuning(station.device.q1.detuning() + 2e6)
    with pytest.raises(CalibrationError, match="I and Q cables are not swapped"):
        take(station, calibration, steps)


def test_a_target_k_beyond_the_outputs_range_is_refused(station, calibration):
    def steps(settings, known, _):
        yield AmplitudeSearch(settings.model_copy(update={"target_k": 20e6}), known, limit=0.1)

    with pytest.raises(CalibrationError, match=r"above the readout output's limit of 0\.1 V"):
        take(station, calibration, steps)


def test_t1_under_the_tone_is_not_judged_on_a_qubit_that_was_never_excited(station, calibration):
    station.device.q1.rabi_rate(0)
    station.setup.max_strength(4)
    with pytest.raises(CalibrationError, match="cannot tell whether q1 is excited"):
        take(station, calibration, tone_limit.steps)


@pytest.mark.parametrize(
    ("step", "words"),
    [("time of flight", "neither a step nor a reflection"), ("cavities", "one linear cavity")],
)
def test_an_echo_in_the_line_is_not_fitted_as_a_cavity(realistic, monkeypatch, step, words):
    acquire = Experiment.acquire

    def with_echo(experiment, *arguments):
        data = acquire(experiment, *arguments)
        for name in data:
            if name.endswith(("_i", "_q")):
                data[name] = data[name] + 0.5 * np.roll(data[name], data[name].size // 5)
        return data

    monkeypatch.setattr(Experiment, "acquire", with_echo)
    with hpf_lab.load_station(settings=REALISTIC) as station:
        with pytest.raises(CalibrationError, match=words):
            repeat(station, realistic, step)


def test_cavities_are_refused_if_the_noise_leaves_them_uncertain(realistic, monkeypatch):
    monkeypatch.setattr("hpf_lab.experiments.calibration.steps.tone.cavities._PRECISION", 1e-4)
    with hpf_lab.load_station(settings=REALISTIC) as station:
        with pytest.raises(CalibrationError, match="q1_kappa is not resolved"):
            repeat(station, realistic, "cavities")
