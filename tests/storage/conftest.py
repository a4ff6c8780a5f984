import shutil

import pytest

import hpf_lab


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
