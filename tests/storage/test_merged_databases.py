"""A run is known by its GUID and its time, since copying gives it another id."""

import json
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
import qcodes
from qcodes.dataset import extract_runs_into_db
from qcodes.dataset.guids import parse_guid, validate_guid_format

import hpf_lab
from hpf_lab.storage import Database, Variable, open_run
from hpf_lab.storage.calibrations import linked
from hpf_lab.storage.guids import new_guid

DB = "hpf-lab.db"
VARIABLES = [Variable("x", "x"), Variable("y", "y", "V", "x")]


def store(db, kind="step", **metadata):
    time.sleep(0.002)
    with Database(db, "s") as database, database.run("r", kind, VARIABLES, metadata, {}) as run:
        run.add({"x": np.arange(2), "y": np.ones(2)})
    return run


def store_calibration(db, calibration, **fields):
    text = calibration.model_copy(update={"steps": [], **fields}).model_dump_json()
    return store(db, "calibration", calibration=text)


@pytest.mark.parametrize("stamped_anew", [False, True])
def test_latest_and_the_listing_go_by_time(calibration, cli, stamped_anew):
    old, new = store_calibration("monday.db", calibration), store_calibration(DB, calibration)
    extract_runs_into_db("monday.db", DB, old.run_id)
    if stamped_anew:
        with closing(sqlite3.connect(DB)) as connection, connection:
            connection.execute("UPDATE runs SET run_timestamp = run_timestamp + 9 WHERE run_id = 2")
    latest = hpf_lab.load_calibration("latest")
    assert (latest.guid, latest.run_id) == (new.guid, 1)
    listed = cli("runs", "--json").json
    assert [(info["run_id"], info["guid"]) for info in listed] == [(2, old.guid), (1, new.guid)]


def test_a_calibrations_steps_get_the_ids_of_the_database_at_hand(calibration):
    runs = [store("first.db") for _ in range(2)]
    steps = [hpf_lab.StepResult(name="a", run_id=run.run_id, guid=run.guid) for run in runs]
    whole = store_calibration("first.db", calibration, steps=steps)
    for _ in range(3):
        store(DB)
    extract_runs_into_db("first.db", DB, whole.run_id, runs[1].run_id)

    loaded = hpf_lab.load_calibration(whole.guid)
    assert (loaded.run_id, [step.run_id for step in loaded.steps]) == (4, [None, 5])
    with Database("first.db", "s") as database:
        back = linked(loaded, database)
    assert (back.run_id, [step.run_id for step in back.steps]) == (3, [1, 2])


@pytest.mark.parametrize("with_calibration", [True, False])
def test_a_run_names_its_own_calibration_and_no_stranger(calibration, with_calibration):
    made = store_calibration("first.db", calibration)
    carried = hpf_lab.load_calibration(made.run_id, "first.db").model_dump_json()
    record = json.dumps({"caveats": ["the calibration of run 1 is 30 hours old"]})
    run = store("first.db", "entanglement", calibration=carried, record=record)
    store_calibration(DB, calibration)
    extract_runs_into_db("first.db", DB, run.run_id, *[made.run_id] * with_calibration)

    assert hpf_lab.load_calibration(run.guid).run_id == (3 if with_calibration else None)
    with open_run(run.guid, DB) as stored:
        assert f"of run {3 if with_calibration else made.guid} is 30" in stored.metadata["record"]


def test_analyses_records_and_sweeps_follow_their_runs_to_new_ids(taken):
    run, sweep, _ = taken
    originals = hpf_lab.list_runs()
    extract_runs_into_db(DB, "reversed.db", *reversed([info.run_id for info in originals]))
    copies = hpf_lab.list_runs("reversed.db")
    ids = {info.guid: info.run_id for info in copies}
    assert list(ids) == [info.guid for info in originals]
    assert ids[run.guid] != run.run_id

    records, analysis = copies[1:3]
    assert (records.kind, records.summary) == ("records", f"of run {ids[run.guid]}")
    assert analysis.summary.startswith(f"of run {ids[run.guid]}: F = ")
    result = hpf_lab.load_result(analysis.guid, "reversed.db")
    assert (result.run_id, result.analysis_run_id) == (ids[run.guid], analysis.run_id)
    members = hpf_lab.load_sweep(sweep.guid, "reversed.db").results
    assert [member.run_id for member in members] == [ids[x.guid] for x in sweep.results]

    extract_runs_into_db(DB, "alone.db", run.analysis_run_id)
    assert hpf_lab.list_runs("alone.db")[0].summary.startswith(f"of run {run.guid}: ")


def test_a_run_is_read_from_the_named_database_though_qcodes_prefers_its_export(monkeypatch):
    monkeypatch.setitem(qcodes.config.dataset, "load_from_exported_file", True)
    run = store("first.db")
    with open_run(run.run_id, "first.db") as stored:
        stored.dataset.export("netcdf", "files")
    store(DB)
    extract_runs_into_db("first.db", DB, run.run_id)
    with open_run(run.guid, DB) as stored:
        assert (stored.run_id, stored.values("y").tolist()) == (2, [1, 1])


def test_a_guid_is_what_qcodes_would_make(monkeypatch):
    monkeypatch.setitem(qcodes.config.GUID_components, "location", 0x12)
    monkeypatch.setitem(qcodes.config.GUID_components, "work_station", 0x345678)
    monkeypatch.setattr(time, "time", lambda: 1.7e9 + 0.123)
    guids = {new_guid() for _ in range(20)}
    assert len(guids) == 20
    for guid in guids:
        validate_guid_format(guid)
        parts = parse_guid(guid)
        assert (parts["location"], parts["work_station"]) == (0x12, 0x345678)
        assert parts["time"] == 1_700_000_000_123
