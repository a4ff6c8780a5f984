import json
import math

import numpy as np
import pytest

import hpf_lab
from conftest import repeat
from hpf_lab import CalibrationError
from hpf_lab.experiments.calibration.steps.feedback.loop import burst_moments
from hpf_lab.experiments.calibration.steps.measurement.scale import Scale
from hpf_lab.experiments.calibration.steps.tone.cavities import CavitySearch
from hpf_lab.model import fidelity
from hpf_lab.results.figure import Figure
from hpf_lab.results.settings import Settings
from hpf_lab.storage import open_run
from reference import within_errors
from tone_reference import CHANTASRI, ROCH, Line, agreeing_tone

DEVICES = {
    "weak, slow, flipped": {
        "k": 0.5e6,
        "eta": 0.15,
        "loop_delay": 300e-9,
        "signal_gain": -0.03,
        "signal_offset": -0.2,
        "signal_phase": -1.2,
    },
    "strong, quick, detuned": {
        "k": 3e6,
        "eta": 0.9,
        "loop_delay": 30e-9,
        "loop_time_constant": 40e-9,
        "signal_phase": 1.5,
        "q1.detuning": 2.5e6,
        "q2.detuning": -40e3,
        "q2.loop_gain": 5e10,
    },
    "the paper's, with another signal": {
        "signal_gain": -4.3e-3,
        "signal_offset": -0.05,
        "signal_phase": -0.3,
        "q2.t1": 7e-6,
        "q1.rabi_rate": 9e8,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
def test_it_finds_the_truth_and_runs_as_well_as_the_truth_would(name):
    with hpf_lab.load_station(
        settings={f"device.{p}": x for p, x in DEVICES[name].items()}
    ) as station:
        result = hpf_lab.run(station, seed=3, postselect="none")
        device, found = station.device, result.calibration.all_figures()
        truth = {
            figure: device.parameters[figure]()
            for figure in (
                *("k", "eta", "link_dephasing", "loop_delay", "loop_time_constant"),
                *("signal_gain", "signal_offset", "signal_phase"),
            )
        }
        for qubit in device.qubits:
            own = {x: qubit.parameters[x]() for x in ("t1", "t_phi", "detuning", "loop_gain")}
            own["pi_amplitude"] = math.pi / (qubit.rabi_rate() * 20e-9)
            truth |= {f"{qubit.short_name}_{figure}": value for figure, value in own.items()}
        reached = fidelity(device.true_state(shots=200_000))
        best = hpf_lab.predict(device.figures(), shots=200_000, seed=1).fidelity[-1]
    for figure, value in truth.items():
        assert within_errors(found[figure].value, value, found[figure].error), figure
    for figure in ("k", "eta", "signal_gain"):
        assert found[figure].value == pytest.approx(truth[figure], rel=0.05)
    assert found["loop_delay"].value == pytest.approx(truth["loop_delay"], abs=15e-9)
    assert reached == pytest.approx(best, abs=0.005)
    assert within_errors(result.fidelity, reached, result.fidelity_error)


@pytest.mark.slow
def test_an_ideal_loop_and_detector_calibrate():
    ideal = {"device.loop_delay": 0, "device.loop_time_constant": 0, "device.eta": 1}
    with hpf_lab.load_station(settings=ideal | {"setup.calibration_effort": 0.3}) as station:
        device = hpf_lab.calibrate(station, seed=1).device()
    assert device.loop_lag < 10e-9
    assert 0.95 < device.eta <= 1


def test_a_dead_line_is_refused_and_its_data_is_kept():
    with hpf_lab.load_station(settings={"device.signal_gain": 0}) as station:
        with pytest.raises(CalibrationError, match="digitizer sees no signal"):
            hpf_lab.calibrate(station, seed=1)
        assert not station.awg.running()
    last = hpf_lab.list_runs()[-1]
    assert (last.kind, last.status) == ("step", "partial")
    with open_run(last.run_id, "hpf-lab.db") as stored:
        assert stored.dataset.number_of_results > 0


def test_every_figure_that_is_printed_can_be_read_by_its_name(calibration):
    names = [line.split()[0] for line in str(calibration).splitlines() if line.startswith("  ")]
    assert {"q1_t1", "q1_t2", "q1_t_phi", "time_of_flight", "q2_stark_shift"} <= set(names)
    assert all(isinstance(calibration[name], Figure) for name in names)
    assert calibration.device().cavities is None


@pytest.mark.parametrize(
    ("points", "words"), [([4, 5], "the same signal"), ([4, 5, 6, 7], "from midway")]
)
def test_a_fit_can_be_redone_from_its_stored_run_alone(calibration, calibration_db, points, words):
    (step,) = (step for step in calibration.steps if step.name == "signal scale")
    with open_run(step.run_id, calibration_db) as stored:
        settings = Settings.model_validate_json(stored.metadata["settings"])
        known = {name: Figure(**x) for name, x in json.loads(stored.metadata["known"]).items()}
    scale, data = (
        Scale("again", settings, known),
        hpf_lab.load_step_data(step.run_id, calibration_db),
    )
    assert scale.fit(data).figures["eta_k"] == calibration["eta_k"]
    data["signal_i"][points] += 0.25 * calibration["signal_gain"].value
    with pytest.raises(CalibrationError, match=words):
        scale.fit(data)


def test_a_model_that_does_not_fit_is_refused():
    x = np.linspace(0, 1, 20)
    with pytest.raises(CalibrationError, match="does not fit"):
        hpf_lab.fit_model(
            lambda slope: slope * x, np.sin(6 * x), 0.01, {"slope": 1}, allowance=0.01
        )


@pytest.mark.parametrize("cavities", [CHANTASRI, ROCH], ids=["Chantasri", "Roch"])
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_cavity_search_agrees_with_the_closed_form(calibration, cavities, mirrored):
    """Behind a cable, a rippled amplifier and a mixer that may swap the sign of Q."""
    known = calibration.figures | {"tone_frequency": Figure(value=7.19e9)}
    step = CavitySearch(calibration.settings, known)
    found = step.fit(Line(cavities, mirrored=mirrored).data(step, np.random.default_rng(1))).figures
    truth = {"tone_frequency": agreeing_tone(cavities, 7.193e9)}
    for qubit, cavity in zip(("q1", "q2"), cavities, strict=True):
        names = (f"{qubit}_{name}" for name in ("cavity_frequency", "kappa", "chi"))
        truth |= zip(names, cavity, strict=True)
    for name, value in truth.items():
        assert within_errors(found[name].value, value, found[name].error), name


def test_cavities_that_no_tone_can_balance_are_refused(calibration):
    step = CavitySearch(
        calibration.settings, calibration.figures | {"tone_frequency": Figure(value=7.19e9)}
    )
    unequal = Line(((7.19e9, 20e6, 1e6), (7.19e9, 20e6, 2e6)))
    with pytest.raises(CalibrationError, match="no tone makes"):
        step.fit(unequal.data(step, np.random.default_rng(1)))


def test_the_moments_of_a_burst_match_a_numerical_integral():
    starts = (np.arange(10_000) + 0.5) / 10_000 * 100e-9
    times = np.array([20, 80, 150, 400]) * 1e-9
    response = -np.expm1(-np.clip(times[:, None] - starts - 50e-9, 0, None) / 70e-9)
    expected = response.mean(axis=1), (response**2).mean(axis=1)
    assert np.allclose(burst_moments(times, 100e-9, 50e-9, 70e-9), expected, atol=1e-6)


def test_a_mixer_is_nulled_while_the_other_qubits_still_leaks(station, calibration):
    for qubit in station.device.qubits:
        qubit.leakage_x(3e-3)
        qubit.leakage_y(-3e-3)
    unnulled = {name: x for name, x in calibration.figures.items() if "q2_offset_" not in name}
    found = repeat(station, calibration.model_copy(update={"figures": unnulled}), "q1 mixer")
    assert found["q1_offset_x"].value == pytest.approx(-3e-3, abs=2e-4)
    assert found["q1_offset_y"].value == pytest.approx(3e-3, abs=2e-4)
