import json
import os

import pytest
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


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def calibration(tmp_path_factory):
    """Of the default simulated station."""
    with hpf_lab.load_station() as station:
        return hpf_lab.calibrate(station, db=tmp_path_factory.mktemp("cal") / "cal.db", seed=1)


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
