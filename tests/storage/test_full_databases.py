"""Thousands of runs go into one database, so what one costs must not grow with their number."""

import sqlite3
from contextlib import closing

import numpy as np
from qcodes.dataset import Measurement, connect, load_by_id, load_experiment
from qcodes.parameters import Parameter

from hpf_lab.storage import Database, Variable
from hpf_lab.storage.listing import runs_in

DB = "hpf-lab.db"


def write(database, width=8):
    variables = [Variable("x", "x"), *(Variable(f"y{n}", "y", "", "x", 2) for n in range(width))]
    with database.run("r", "step", variables, {}, {}) as run:
        run.add({variable.name: np.arange(2) for variable in variables})


def sqlite_steps(database, width):
    """How many instructions SQLite takes to write a run. Unlike a time, that is exact."""
    steps = []
    database._connection.set_progress_handler(lambda: steps.append(1), 1)
    write(database, width)
    database._connection.set_progress_handler(None, 1)
    return len(steps)


def test_a_runs_variables_cost_no_more_in_a_fuller_database():
    with Database(DB, "s") as database:
        costs = []
        for _ in range(2):
            for _ in range(10):
                write(database)
            costs.append(sqlite_steps(database, 8) - sqlite_steps(database, 1))
    assert 0 < costs[1] < 1.05 * costs[0]


def test_a_listing_reads_an_index_and_no_snapshots():
    with Database(DB, "s") as database:
        write(database)
    with closing(sqlite3.connect(DB)) as connection:
        for kind in (None, "step"):
            queries = []
            connection.set_trace_callback(queries.append)
            assert len(runs_in(connection, kind)) == 1
            plan = connection.execute(f"EXPLAIN QUERY PLAN {queries[-1]}").fetchall()
            of_runs = [row[-1] for row in plan if " runs " in f"{row[-1]} "]
            assert of_runs
            assert all("COVERING INDEX" in step for step in of_runs), plan


def test_runs_are_numbered_as_qcodes_numbers_them():
    with Database(DB, "s") as database, closing(connect(DB)) as connection:
        write(database)
        measurement = Measurement(load_experiment(1, connection))
        with measurement.register_parameter(Parameter("volts")).run():
            pass
        write(database)
        run = load_by_id(3, connection)
        assert (run.captured_run_id, run.counter, run.captured_counter) == (3, 3, 3)
        assert run.run_timestamp_raw <= run.completed_timestamp_raw + 1e-3
