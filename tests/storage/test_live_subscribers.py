"""A run as a lab's tools see it: subscribers, automatic export and plottr."""

import io
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import qcodes
from qcodes.dataset import Measurement, connect, load_from_netcdf, load_or_create_experiment
from qcodes.parameters import Parameter

import hpf_lab
from hpf_lab.storage import Database, RunWriter, Variable, open_run

DB = "hpf-lab.db"
VARIABLES = [Variable("x", "x"), Variable("y", "y", "V", "x", 6)]
HEARD = []


def listener(dataset, fails=False):
    name = dataset.name  # QCoDeS calls `hear` from a thread that cannot use the connection.

    def hear(rows, length, state, label):
        HEARD.append((label, name, rows, length))
        if fails:
            raise RuntimeError("no display")

    return hear


@pytest.fixture
def subscribe(monkeypatch):
    HEARD.clear()
    settings = qcodes.config.subscription
    monkeypatch.setitem(settings, "default_subscribers", [])

    def add(label, min_count=1, **factory_kwargs):
        entry = {
            "factory": f"{__name__}.listener",
            "factory_kwargs": factory_kwargs,
            "subscription_kwargs": {
                "min_wait": 1,
                "min_count": min_count,
                "callback_kwargs": {"label": label},
            },
        }
        monkeypatch.setitem(settings.subscribers, label, entry)
        settings.default_subscribers.append(label)

    return add


def write_three_blocks(after_each=lambda: None):
    with Database(DB, "s") as database, database.run("r", "step", VARIABLES, {}, {}) as run:
        for block in range(3):
            run.add({"x": 2 * block + np.arange(2.0), "y": np.full(2, block + 0.5)})
            after_each()
    return run.run_id


def heard_rows():
    return [[np.load(io.BytesIO(x)).tolist() for x in row] for *_, rows, _ in HEARD for row in rows]


def test_a_subscriber_hears_what_it_would_from_a_qcodes_measurement(subscribe):
    subscribe("plain")
    x, y = Parameter("x"), Parameter("y")
    with closing(connect("lab.db")) as connection:
        measurement = Measurement(load_or_create_experiment("e", "s", connection))
        measurement.register_parameter(x, paramtype="array")
        measurement.register_parameter(y, setpoints=[x], paramtype="array")
        with measurement.run() as saver:
            for block in range(3):
                saver.add_result((x, 2 * block + np.arange(2.0)), (y, np.full(2, block + 0.5)))
    expected = heard_rows()
    HEARD.clear()
    lengths = []
    write_three_blocks(lambda: lengths.append(HEARD[-1][-1]))
    assert len(expected) == 3
    assert (heard_rows(), lengths) == (expected, [1, 2, 3])


def test_a_subscriber_waits_for_its_count_and_then_hears_the_rest(subscribe):
    subscribe("patient", min_count=2)
    write_three_blocks()
    assert [len(rows) for *_, rows, _ in HEARD] == [2, 1]


def test_a_failing_subscriber_costs_neither_the_run_nor_the_others(subscribe, caplog):
    subscribe("broken", fails=True)
    subscribe("unmade", unknown=1)
    subscribe("sound")

    def no_trigger_would_outlive_a_kill():
        with closing(sqlite3.connect(DB)) as connection:
            query = "SELECT name FROM sqlite_master WHERE type = 'trigger'"
            assert not connection.execute(query).fetchall()

    with open_run(write_three_blocks(no_trigger_would_outlive_a_kill), DB) as stored:
        assert not stored.partial
    assert [label for label, *_ in HEARD] == ["broken", *["sound"] * 4]
    assert "no display" in caplog.text
    assert "'unmade' could not be started" in caplog.text


@pytest.fixture
def exporting(monkeypatch):
    for key, value in {"automatic": True, "type": "netcdf", "path": "exports"}.items():
        monkeypatch.setitem(qcodes.config.dataset, f"export_{key}", value)


def test_runs_are_exported_as_configured(exporting, quick_run, caplog):
    result = quick_run(hpf_lab.Protocol("none", "100ns"), shots=72, raw=True, postselect="none")
    exports = [load_from_netcdf(path, "other.db") for path in Path("exports").iterdir()]
    assert sorted(x.metadata["hpf_kind"] for x in exports) == ["analysis", "entanglement"]
    (shots,) = (x for x in exports if x.guid == result.guid)
    assert shots.metadata["hpf_status"] == "complete"
    assert shots.to_xarray_dataset().delta_v.size == result.record.shots
    assert "failed" not in caplog.text


def test_a_failing_export_does_not_cost_the_run(exporting, caplog):
    Path("exports").write_text("not a folder")
    with open_run(write_three_blocks(), DB) as stored:
        assert not stored.partial
    assert "the automatic export failed" in caplog.text


@pytest.mark.slow
def test_plottr_follows_a_run_in_progress(quick_run, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    # plottr points QCoDeS at the file that it reads.
    monkeypatch.setitem(qcodes.config.core, "db_location", qcodes.config.core.db_location)
    datasets = pytest.importorskip("plottr.data.qcodes_dataset")
    # A loader is a Qt object, and Qt aborts the process if no application exists.
    pytest.importorskip("pyqtgraph").mkQApp()
    loader = datasets.QCodesDSLoader("loader")
    monkeypatch.setattr("hpf_lab.experiments.entangle.compile.BLOCK_SHOTS", 360)
    add, written, seen = RunWriter.add, [], []

    def watched(self, arrays):
        if "delta_v" not in arrays:
            return add(self, arrays)
        loader.pathAndId = (str(Path(DB).resolve()), self.run_id)
        if not written:
            assert loader.process() is None
        add(self, arrays)
        written.extend(arrays["delta_v"])
        values = loader.process()["dataOut"].data_vals("delta_v").ravel()
        seen.append(np.array_equal(values[~np.isnan(values)], written))

    monkeypatch.setattr(RunWriter, "add", watched)
    result = quick_run("none", shots=1080)
    assert len(seen) >= 3
    assert all(seen)
    assert np.nansum(loader.process()["dataOut"].data_vals("kept")) == result.postselected.shots
    assert hpf_lab.load_result(result.run_id).analysis == result.analysis
