"""Drift, warmth, reuse, repeating and resuming."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import hpf_lab
from conftest import repeat
from hpf_lab import HpfWarning, InputError, RefusedError
from hpf_lab.model import fidelity
from hpf_sim import SimulatedAWG, SimulatedController, SimulatedDevice, SimulatedDigitizer
from reference import within_errors

CHANGED = pytest.mark.filterwarnings("ignore:the calibration of run")


@CHANGED
@pytest.mark.usefixtures("undrawn_plots")
@pytest.mark.slow
def test_a_drift_during_a_run_does_not_bias_tomography_and_is_shown(station, quick_run):
    seconds = hpf_lab.check(station, shots=216_000).measurement_time
    station.device.gain_drift(-0.3 / seconds)
    station.device.phase_drift(math.radians(20) / seconds)
    result = quick_run(shots=216_000, postselect="none")
    truth = fidelity(station.device.true_state(shots=100_000))
    assert within_errors(result.fidelity, truth, result.fidelity_error)
    drift = result.to_dict()["drift"]
    assert drift["gain"] == pytest.approx(math.exp(-0.3) - 1, abs=0.03)
    assert drift["phase"] == pytest.approx(math.radians(20), abs=0.03)
    assert "phase by +" in str(result)
    assert result.drift_note in hpf_lab.write_report(result.run_id).read_text(encoding="utf-8")


@CHANGED
def test_a_short_run_leaves_a_calibrations_readout_that_has_moved(station, quick_run):
    station.device.signal_offset(19e-3)
    result = quick_run("none", shots=5400, postselect="none")
    assert np.abs(result.state - station.device.true_state(shots=20_000)).max() < 0.08


@CHANGED
@pytest.mark.parametrize("herald", ["auto", "never"])
@pytest.mark.slow
def test_warm_qubits_are_measured_and_the_reported_state_is_the_true_one(
    station, calibration, quick_run, herald
):
    station.setup.herald(herald)
    station.device.q1.thermal_population(0.08)
    station.device.q2.thermal_population(0.03)
    steps = ("herald levels", "thermal population", "signal scale", "readout response")
    warm = repeat(station, calibration, *steps)
    for name, truth in (("q1_thermal_population", 0.08), ("q2_thermal_population", 0.03)):
        assert within_errors(warm[name].value, truth, warm[name].error, 0.002)
    assert within_errors(warm["eta_k"].value, 0.52e6, warm["eta_k"].error)
    result = quick_run(calibration=warm, shots=144_000, postselect="none")
    truth = fidelity(station.device.true_state(shots=100_000))
    assert (truth > 0.605) == (herald == "auto") == (result.heralded_fraction is not None)
    assert within_errors(result.fidelity, truth, result.fidelity_error)
    assert not any("misses" in caveat for caveat in result.caveats)


def test_a_narrow_amplifier_is_not_taken_for_warmth(station, calibration):
    station.device.amplifier_bandwidth(2e6)
    found = repeat(station, calibration, "herald levels", "thermal population")
    assert within_errors(found["thermal_population"].value, 0, found["thermal_population"].error)


@pytest.mark.parametrize(
    "setting",
    [
        {"pulse_length": 25e-9},
        {"measurement_amplitude": 0.06},
        {"readout_amplitude": 0.21},
        {"pulse_shape": "square"},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_a_calibration_is_refused_for_other_pulses(station, quick_run, setting):
    ((name, value),) = setting.items()
    station.setup.parameters[name](value)
    with pytest.raises(InputError, match=f"setup.{name} = "):
        quick_run()
    assert station.awg.sequence is None


@CHANGED
def test_caveats_are_judged_on_the_present_settings(station, quick_run):
    station.setup.reset_time(5e-6)
    with pytest.warns(HpfWarning, match="under 4 T1"):
        result = quick_run(shots=72)
    assert "under 4 T1" in hpf_lab.load_result(result.run_id).caveats[0]


def test_a_simulated_calibration_is_refused_on_hardware(station, quick_run, monkeypatch):
    for kind in (SimulatedAWG, SimulatedController, SimulatedDevice, SimulatedDigitizer):
        monkeypatch.setattr(kind, "simulated", False)
    with pytest.raises(InputError, match="simulated device, and this station is real"):
        quick_run()
    assert station.awg.sequence is None


def test_a_real_calibration_takes_no_simulated_step(station, calibration):
    with pytest.raises(InputError, match="is of a real device"):
        repeat(station, calibration.model_copy(update={"simulated": False}), "q1 T1")


@pytest.mark.filterwarnings("always:the calibration of run")
def test_one_step_is_repeated_alone_and_the_rest_is_kept(cli, calibration, calibration_db):
    shutil.copy(calibration_db, "hpf-lab.db")
    outcome = cli("calibrate", "--only", "q1-t1", "--set", "device.q1.t1=10us", "--json")
    found = outcome.json
    assert within_errors(found["q1_t1"], 10e-6, found["q1_t1_error"])
    assert "q1_relaxation_rate moved" in outcome.err
    assert found["k"] == calibration["k"].value
    assert hpf_lab.load_calibration(calibration.run_id) == calibration
    assert "Did you mean 'q1 Ramsey'" in cli("calibrate", "--only", "q1 ramsy").err
    assert "exclude each other" in cli("calibrate", "--only", "q1 T1", "--refresh").err
    assert "nothing to resume" in cli("calibrate", "--resume").err


@pytest.mark.slow
def test_a_refused_calibration_shows_why_and_resumes_from_that_step(cli):
    refused = cli("calibrate", "--set", "device.q2.rabi_rate=0", "--seed", 1)
    assert refused.code == 1
    assert "'q2 Rabi' refused: digitizer sees no signal" in refused.err
    assert "Likely causes" in refused.err and "--resume" in refused.err
    *done, last = hpf_lab.list_runs()
    assert Path(f"refused-{last.run_id}.png").exists()
    assert "REFUSED" in Path(cli("report", last.run_id, "--json").json["report"]).read_text("utf-8")

    class Stop(hpf_lab.Experiment):
        axis, after = hpf_lab.Variable("x", "x"), "q2 mixer"

        def plan(self):
            return hpf_lab.StepPlan(np.zeros(1), {"a": [self.shot().read()]}, 10)

        def fit(self, data):
            raise hpf_lab.CalibrationError("far enough")

    with hpf_lab.load_station() as station, pytest.raises(RefusedError, match="far enough"):
        with pytest.warns(HpfWarning, match="device.q2.rabi_rate = 0"):
            hpf_lab.calibrate(station, resume=True, extra_steps=Stop, seed=1)
    assert [x.name for x in hpf_lab.list_runs()[len(done) + 1 :]] == ["q2 Rabi", "q2 mixer", "stop"]


def test_a_run_stops_at_the_wanted_error_and_shows_its_fidelity_meanwhile(quick_run, monkeypatch):
    shown = []
    monkeypatch.setattr("hpf_lab.experiments.entangle.acquire.show_status", shown.append)
    result = quick_run(shots=None, until_error=0.01, progress=True)
    assert 0.007 < result.fidelity_error < 0.0105
    assert not result.partial and not result.caveats
    assert result.shots == result.record.shots == hpf_lab.load_result(result.run_id).shots
    assert float(shown[-1].split()[2]) == pytest.approx(result.fidelity, abs=0.01)
    assert "the shots ran out" in quick_run(shots=720, until_error=0.01).caveats[0]
    with pytest.raises(InputError, match="until_error"):
        quick_run(until_error=0)


STORED = Path(__file__).parents[2] / "stored"


def test_an_update_of_an_unchanged_device_repeats_nothing_and_takes_20_seconds(
    station, calibration
):
    start = station.device.fridge_time
    found = hpf_lab.calibrate(station, update=True, calibration=calibration, seed=2)
    assert not found.renewal.repeated
    assert found.renewal.fridge_time == pytest.approx(station.device.fridge_time - start, rel=0.01)
    assert found.renewal.fridge_time <= 20


@pytest.mark.slow
def test_an_update_finds_a_stronger_tone_and_a_longer_delay_with_no_hint(station, calibration):
    station.device.k(1.7e6)
    station.device.loop_delay(180e-9)
    found = hpf_lab.calibrate(station, refresh=True, calibration=calibration, seed=2)
    for name, truth in (("k", 1.7e6), ("eta", 0.4), ("loop_delay", 180e-9)):
        assert within_errors(found[name].value, truth, found[name].error)
    assert found["q1_t1"].timestamp == calibration["q1_t1"].timestamp


@CHANGED
@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_calibration_of_each_released_version_is_updated(station, version):
    shutil.copy(STORED / f"version-{version}" / "runs.sqlite", "hpf-lab.db")
    station.setup.calibration_effort(0.3)
    found = hpf_lab.calibrate(station, update=True, calibration=1, seed=1)
    assert within_errors(found["k"].value, 1.3e6, found["k"].error)
    result = hpf_lab.run(station, calibration="latest", shots=720, postselect="none", seed=1)
    assert fidelity(station.device.true_state(shots=50_000)) > 0.605
    assert not result.record.caveats


def test_one_step_of_a_version_1_calibration_is_refused_with_what_to_do(station):
    shutil.copy(STORED / "version-1" / "runs.sqlite", "hpf-lab.db")
    with pytest.raises(InputError, match=r"version 1.*--update"):
        hpf_lab.calibrate(station, only="q1 T1", calibration=1)
