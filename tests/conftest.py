import json
import os
import shutil
import warnings
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

import hpf_lab
from hpf_lab.cli import main

os.environ.setdefault("MPLBACKEND", "Agg")
# For the test processes, which share the cores: spinning BLAS threads would slow them all.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--station",
        action="append",
        help="Run the contract tests on this station, in place of the shipped simulated ones.",
    )


def pytest_configure(config):
    if workers := config.getoption("numprocesses"):
        # The workers inherit this, and then do not compete for the cores with their own threads.
        os.environ.setdefault("NUMBA_NUM_THREADS", str(max(os.cpu_count() // workers, 1)))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # On one worker, or the other would stand idle while the realistic device is calibrated.
    for item in items:
        if "realistic_db" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.xdist_group("realistic"))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


REALISTIC = {"device.preset": "realistic"}


def calibrated_once(tmp_path_factory, name, settings, station="simulated"):
    """The database of a calibration that the test processes share, since each takes a while."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    # CI names a fresh folder, so that the slow tests find what the others have calibrated.
    folder = Path(os.environ.get("HPF_TEST_CALIBRATIONS", folder))
    db = folder / f"{name}.db"
    with FileLock(folder / f"{name}.lock"):
        if not db.exists():
            with hpf_lab.load_station(station, settings) as loaded:
                hpf_lab.calibrate(loaded, db=folder / f"{name}-new.db", seed=1)
            (folder / f"{name}-new.db").rename(db)
    return db


@pytest.fixture(scope="session")
def calibration_db(tmp_path_factory):
    """Copy it before writing to it."""
    return calibrated_once(tmp_path_factory, "paper", {})


@pytest.fixture(scope="session")
def calibration(calibration_db):
    """Of the default simulated station."""
    return hpf_lab.load_calibration("latest", calibration_db)


@pytest.fixture(scope="session")
def realistic_db(tmp_path_factory):
    return calibrated_once(tmp_path_factory, "realistic", REALISTIC)


@pytest.fixture(scope="session")
def realistic(realistic_db):
    return hpf_lab.load_calibration("latest", realistic_db)


@pytest.fixture(scope="session")
def default_rack_run(tmp_path_factory):
    """The result of `run` on the emulated rack, the bytes sent, and the waveforms sent twice."""
    with hpf_lab.load_station("rack-emulated") as station:
        result = hpf_lab.run(station, seed=1, db=tmp_path_factory.mktemp("rack") / "rack.db")
        emulator = station.awg_emulator
        return result, emulator.bytes_received(), emulator.repeated_waveforms()


def repeat(station, calibration, *steps, **options):
    """Take some steps again, on a station whose device a test has changed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hpf_lab.HpfWarning)
        return hpf_lab.calibrate(
            station, only=steps or None, calibration=calibration, seed=1, **options
        )


@pytest.fixture
def quick_optimiser(monkeypatch):
    monkeypatch.setattr("hpf_lab.protocols.optimized._ITERATIONS", 6)


@pytest.fixture
def undrawn_plots(monkeypatch):
    """For tests of a page's words. Its plots are still built, but not turned into pixels."""
    monkeypatch.setattr("hpf_lab.plots.canvas.Plot._repr_png_", lambda _: b"")


@pytest.fixture
def station(calibration):
    with hpf_lab.load_station() as loaded:
        yield loaded


@pytest.fixture
def quick_run(station, calibration):
    def run(*arguments, **options):
        return hpf_lab.run(
            station, *arguments, **{"shots": 3600, "calibration": calibration, "seed": 5} | options
        )

    return run


@pytest.fixture(scope="session")
def cooldown(calibration, tmp_path_factory):
    db = tmp_path_factory.mktemp("cooldown") / "hpf-lab.db"
    options = {"shots": 216, "calibration": calibration, "db": db, "seed": 3}
    with hpf_lab.load_station() as station, pytest.MonkeyPatch.context() as patch:
        patch.setattr("hpf_lab.experiments.entangle.compile.BLOCK_SHOTS", 72)
        run = hpf_lab.run(station, hpf_lab.Protocol("none", "100ns"), raw=True, **options)
        sweep = hpf_lab.sweep(station, ["0.3us", "0.6us"], "none", postselect="none", **options)
    return run, sweep, hpf_lab.analyze(run.run_id, db, keep=0.75)


@pytest.fixture
def taken(cooldown):
    """A run with raw records, a sweep and a second analysis, in this test's own database."""
    shutil.copy(cooldown[0].db, "hpf-lab.db")
    return cooldown


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    def call(*words):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Outcome(stop.value.code, *capsys.readouterr())

    return call
