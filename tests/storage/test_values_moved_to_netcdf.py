"""QCoDeS can move a database's values to netCDF. They come back whole, or the error says where."""

import re
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from qcodes.dataset import export_datasets_and_create_metadata_db, extract_runs_into_db

import hpf_lab
from hpf_lab import InputError
from hpf_lab.storage import Database, Variable, open_run

DB, SLIM = "hpf-lab.db", "slim.db"
VARIABLES = [Variable("x", "x"), Variable("y", "y", "V", "x", 4), Variable("n", "n", "", "x", 4)]


def slim_down(db=DB):
    fates = export_datasets_and_create_metadata_db(db, SLIM, "values")
    assert set(fates.values()) == {"exported"}


def store(*blocks, variables=VARIABLES, stopped=False, kind="step", **metadata):
    with suppress(KeyboardInterrupt), Database(DB, "s") as database:
        with database.run("r", kind, variables, metadata, {}) as run:
            for block in blocks:
                run.add({name: np.array(values) for name, values in block.items()})
            if stopped:
                raise KeyboardInterrupt


def columns(db, *names):
    with open_run(1, db) as stored:
        return [stored.values(*name.split()).tolist() for name in names]


def test_shots_and_raw_records_come_back_as_they_were(taken):
    run, *_ = taken
    extract_runs_into_db(DB, "two.db", run.run_id, run.run_id + 1)
    slim_down("two.db")
    before, after = (list(hpf_lab.load_records(run.guid, db)) for db in (DB, SLIM))
    assert len(before) > 1
    np.testing.assert_array_equal([x.volts for x in before], [x.volts for x in after], strict=True)
    assert hpf_lab.analyze(run.guid, SLIM).analysis == run.analysis


def test_points_keep_their_order_their_repeats_and_their_gaps():
    store({"x": [3.0, 1.0, 3.0, 2.0], "y": [1.0, 2.0, 3.0, np.nan], "n": [4, 5, 6, 7]})
    # QCoDeS 0.62 cannot export repeated setpoints, and then copies the run as it is.
    export_datasets_and_create_metadata_db(DB, SLIM, "values")
    np.testing.assert_array_equal(columns(SLIM, "x y", "y", "n"), columns(DB, "x y", "y", "n"))


@pytest.mark.parametrize("second", [{}, {"n": [5, 6]}])
def test_a_run_that_stopped_early_is_not_padded(second):
    store({"x": [0, 1], "y": [1.0, 2.0], **second}, {"x": [2, 3], "y": [3.0, 4.0]}, stopped=True)
    export_datasets_and_create_metadata_db(DB, SLIM, "values")
    assert columns(SLIM, "y", "n", "x n") == [
        [1, 2, 3, 4],
        second.get("n", []),
        [0, 1][: 2 * len(second)],
    ]


@pytest.mark.parametrize("count", [3, 4])
def test_points_with_two_axes_keep_their_places(count):
    variables = [Variable("a", "a"), Variable("b", "b"), Variable("y", "y", "", ("a", "b"))]
    points = [("u", 2.0, 1.0), ("u", 1.0, 2.0), ("t", 2.0, 3.0), ("t", 1.0, 4.0)][:count]
    blocks = [{"a": [a], "b": [b], "y": [y]} for a, b, y in points]
    store(*blocks, variables=variables, stopped=count < 4)
    slim_down()
    assert sorted(zip(*columns(SLIM, "a y", "b y", "y"), strict=True)) == sorted(points)


def test_records_that_cannot_be_divided_into_shots_name_their_file():
    scale = '{"sample_rate": 1e8, "volts_per_code": 1e-4, "shift": 0}'
    block, variables = {"record": np.ones((2, 3, 2), np.int16)}, [Variable("record", "codes")]
    store(block, variables=variables, kind="records", scale=scale, source="elsewhere")
    slim_down()
    with pytest.raises(InputError, match=r"moved the raw records of run 1 to .*\.nc"):
        list(hpf_lab.load_records(1, SLIM))


def test_the_file_is_found_beside_a_database_that_travelled_or_else_is_named():
    for y in (1.0, 2.0):
        store({"x": np.arange(4), "y": np.full(4, y), "n": np.arange(4)})
    slim_down()
    first, second = sorted(Path("values").resolve().iterdir())
    Path("away").mkdir()
    shutil.move("values", "away")
    with pytest.raises(InputError, match=f"moved them to {re.escape(str(first))}, which is not"):
        columns(SLIM, "y")
    assert len(hpf_lab.list_runs(SLIM)) == 2

    assert columns(shutil.move(SLIM, "away"), "y") == [[1] * 4]
    Path("away/values", second.name).replace(Path("away/values", first.name))
    with pytest.raises(InputError, match="holds another run"):
        columns("away/slim.db", "y")
