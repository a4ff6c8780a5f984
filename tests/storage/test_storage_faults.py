"""Whatever happens, every row that was reported stored is there."""

import multiprocessing
import sqlite3
import threading
import time
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from qcodes.dataset import (
    Measurement,
    initialised_database_at,
    load_by_id,
    load_or_create_experiment,
)
from qcodes.parameters import Parameter

import hpf_lab
from hpf_lab import InputError, InstrumentError, StorageError
from hpf_lab.storage import Database, RunWriter, Variable, open_run, sqlite

DB, BLOCK = "hpf-lab.db", 360
VARIABLES = [Variable("x", "x"), Variable("y", "y", "V", "x")]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("hpf_lab.experiments.entangle.compile.BLOCK_SHOTS", BLOCK)


@pytest.fixture
def quick_run(quick_run):
    """Storage does not mind what was played, so this is the run that is quickest to simulate."""
    return partial(quick_run, hpf_lab.Protocol("none", "100ns"), postselect="none")


def write_one_run(db):
    with Database(db, "s") as database, database.run("r", "step", VARIABLES, {}, {}) as run:
        run.add({"x": np.arange(3), "y": np.ones(3)})
    return database.path


def processes():
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hpf_lab.experiments.entangle.run", "hpf_sim", __name__])
    return context


def last_run(db=DB):
    return [info for info in hpf_lab.list_runs(db) if info.kind == "entanglement"][-1]


def stored_shots(run_id, db=DB):
    """Counts the shots, and checks that every column has all of them, in order."""
    with open_run(run_id, db) as stored:
        shots = stored.values("shot", beside="setting")
        assert np.array_equal(shots, np.arange(len(shots)))
        for name in set(stored.dataset.paramspecs) - {"shot", "kept"}:
            assert len(stored.values(name)) == len(shots), name
    with closing(sqlite3.connect(db)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    return len(shots)


def before_block(monkeypatch, number, action):
    """Call ``action`` just before a block of shots is written."""
    add = RunWriter.add

    def hooked(self, arrays):
        if "setting" in arrays and self.blocks == number:
            action(self)
        add(self, arrays)

    monkeypatch.setattr(RunWriter, "add", hooked)


def locked():
    connection = sqlite3.connect(DB, check_same_thread=False)
    connection.execute("BEGIN EXCLUSIVE")
    return connection


@pytest.mark.parametrize("error", [KeyboardInterrupt(), InstrumentError("digitizer", "gone")])
def test_an_interrupted_run_is_partial_and_analyses(station, quick_run, monkeypatch, error):
    def fail(_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(type(error)) as raised:
        before_block(patch, 4, fail)
        quick_run(postselect="median")
    info = last_run()
    assert f"Run {info.run_id} keeps its finished blocks" in raised.value.__notes__[0]
    assert info.status == "partial"
    assert stored_shots(info.run_id) == 4 * BLOCK
    assert not station.awg.running()
    result = hpf_lab.analyze(info.run_id, postselect="none")
    assert (result.partial, result.shots) == (True, 4 * BLOCK)
    assert "PARTIAL" in str(result)
    with initialised_database_at(DB):
        data = load_by_id(info.run_id).to_xarray_dataset()
    assert set(np.bincount(data.setting)) == {4 * BLOCK // 36}
    assert not quick_run(shots=BLOCK).partial


@pytest.mark.usefixtures("undrawn_plots")
def test_an_interrupted_run_is_reported_as_partial(quick_run, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before_block(monkeypatch, 1, interrupt)
    with pytest.raises(KeyboardInterrupt):
        quick_run(postselect="median")
    assert "PARTIAL RUN" in hpf_lab.write_report(last_run().run_id).read_text(encoding="utf-8")


def test_a_run_and_a_sweep_that_stopped_before_any_shot_say_so(station, calibration, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(type(station.digitizer), "arm", interrupt)
    with pytest.raises(KeyboardInterrupt):
        hpf_lab.sweep(station, ["1us"], shots=3600, calibration=calibration)
    runs = {info.kind: info.run_id for info in hpf_lab.list_runs()}
    with pytest.raises(hpf_lab.InputError, match="before its first block"):
        hpf_lab.analyze(runs["entanglement"])
    with pytest.raises(hpf_lab.InputError, match="before its first point"):
        hpf_lab.load_sweep(runs["sweep"])
    # As if it had been killed between naming a run and adding its row, and then copied alone.
    with closing(sqlite3.connect(DB)) as connection:
        connection.executescript("""
            ALTER TABLE runs ADD hpf_members;
            UPDATE runs SET hpf_members = '00000000-0000-0000-0000-000000000001'
        """)
    with pytest.raises(hpf_lab.InputError, match="before its first point"):
        hpf_lab.load_sweep(runs["sweep"])


def _run_until_killed(db, calibration, reports):
    import hpf_lab.experiments.entangle.compile as preparing

    preparing.BLOCK_SHOTS, add = BLOCK, RunWriter.add

    def reporting(self, arrays):
        add(self, arrays)
        reports.send((self.run_id, self.blocks))

    RunWriter.add = reporting
    options = {"shots": BLOCK * 10_000, "calibration": calibration, "db": db, "seed": 1}
    hpf_lab.run(hpf_lab.load_station(), hpf_lab.Protocol("none", "100ns"), **options)


@pytest.mark.slow
def test_a_kill_at_random_moments_loses_no_reported_row(calibration):
    context, db = processes(), str(Path(DB).resolve())
    for pause in np.random.default_rng(1).uniform(0, 0.05, 8):
        reports, sender = context.Pipe(duplex=False)
        process = context.Process(target=_run_until_killed, args=(db, calibration, sender))
        process.start()
        sender.close()
        run_id, blocks = reports.recv()
        time.sleep(pause)
        process.kill()
        process.join()
        with pytest.raises(EOFError):
            while True:
                run_id, blocks = reports.recv()
        assert blocks * BLOCK <= stored_shots(run_id) <= (blocks + 1) * BLOCK
        assert last_run().status == "partial"
    assert hpf_lab.load_result(run_id).shots >= blocks * BLOCK


@pytest.mark.slow
def test_a_lock_that_outlasts_sqlites_own_timeout_is_waited_for(quick_run, monkeypatch):
    before_block(monkeypatch, 9, lambda _: threading.Timer(1, locked().close).start())
    result = quick_run()
    assert stored_shots(result.run_id) == 3600
    assert last_run().status == "complete"
    assert not list(Path().glob("*.hpf-recovery"))


def _recovered(cli, error, quick_run):
    (file,) = Path().glob("*.hpf-recovery")
    assert f'hpf-lab recover "{file.resolve()}"' in str(error)
    info = last_run()
    assert info.status == "partial"
    assert hpf_lab.load_result(info.run_id).shots == stored_shots(info.run_id) < 3600
    for _ in range(2):
        assert info.run_id in cli("recover", file, "--json").json["run_ids"]
        assert stored_shots(info.run_id) == 3600
    assert last_run().status == "complete"
    assert hpf_lab.analyze(info.run_id).analysis == quick_run().analysis


@pytest.mark.slow
def test_a_lock_that_outlasts_patience_goes_to_a_recovery_file(quick_run, monkeypatch, cli):
    locks = []
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="locked") as raised:
        patch.setattr(sqlite, "PATIENCE", 0.3)
        before_block(patch, 6, lambda _: locks.append(locked()))
        quick_run()
    locks[0].close()
    _recovered(cli, raised.value, quick_run)


def _fill_disk(writer):
    """SQLite then fails just as it does on a full disk."""
    writer._database._connection.execute("PRAGMA max_page_count = 1")


def test_a_full_disk_goes_to_a_recovery_file(quick_run, monkeypatch, cli):
    with (
        monkeypatch.context() as patch,
        pytest.raises(StorageError, match="disk is full") as raised,
    ):
        before_block(patch, 3, _fill_disk)
        quick_run()
    _recovered(cli, raised.value, quick_run)


def test_with_no_room_anywhere_the_run_stops_and_keeps_its_blocks(station, quick_run, monkeypatch):
    def no_room(*_):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr("hpf_lab.storage.recovery.RecoveryFile.append", no_room)
    monkeypatch.setattr(Path, "home", Path.cwd)
    before_block(monkeypatch, 3, _fill_disk)
    with pytest.raises(StorageError, match="nor a recovery file"):
        quick_run()
    assert stored_shots(last_run().run_id) == 3 * BLOCK
    assert hpf_lab.load_result(last_run().run_id).partial
    assert not list(Path().glob("*.hpf-recovery"))


def test_ctrl_c_while_waiting_for_a_lock_keeps_the_block_in_hand(quick_run, monkeypatch):
    locks = []

    def lock_and_interrupt(_):
        locks.append(locked())
        patch.setattr("hpf_lab.storage.sqlite.time.sleep", interrupt)

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as raised:
        before_block(patch, 2, lock_and_interrupt)
        quick_run()
    locks[0].close()
    assert "hpf-lab recover" in raised.value.__notes__[-1]
    (run_id,) = hpf_lab.recover(*Path().glob("*.hpf-recovery"))
    assert stored_shots(run_id) == 3 * BLOCK
    assert last_run().status == "partial"


def test_a_run_that_could_not_even_start_is_recovered_whole(monkeypatch):
    monkeypatch.setattr(sqlite, "PATIENCE", 0.1)
    with pytest.raises(StorageError), Database(DB, "s") as database:
        with closing(locked()), database.run("r", "step", VARIABLES, {}, {}) as run:
            run.add({"x": np.arange(3), "y": np.ones(3)})
    before_recovery = time.time()
    (run_id,) = hpf_lab.recover(*Path().glob("*.hpf-recovery"), db="other.db")
    with open_run(run_id, "other.db") as stored:
        assert stored.dataset.run_timestamp_raw < before_recovery - 0.1
        assert (stored.guid, stored.partial, stored.values("y").sum()) == (run.guid, False, 3)


@pytest.fixture
def recovery_file(monkeypatch):
    """Of a run whose first block reached the database, and whose second did not."""
    monkeypatch.setattr(sqlite, "PATIENCE", 0.1)
    with pytest.raises(StorageError), ExitStack() as lock, Database(DB, "s") as database:
        with database.run("r", "step", VARIABLES, {}, {}) as run:
            run.add({"x": np.arange(3), "y": np.ones(3)})
            lock.enter_context(closing(locked()))
            run.add({"x": np.arange(3, 6), "y": np.ones(3)})
    (file,) = Path().glob("*.hpf-recovery")
    return file


def test_the_rest_of_a_run_is_not_recovered_into_a_database_without_its_start(recovery_file):
    with pytest.raises(InputError, match="began in another database"):
        hpf_lab.recover(recovery_file, db="other.db")
    assert hpf_lab.list_runs("other.db") == []


def test_a_run_that_has_lost_rows_is_not_recovered_with_a_gap(recovery_file):
    with closing(sqlite3.connect(DB)) as connection, connection:
        (table,) = connection.execute("SELECT result_table_name FROM runs").fetchone()
        connection.execute(f'DELETE FROM "{table}"')
    with pytest.raises(StorageError, match="has 0 rows where 1 were written"):
        hpf_lab.recover(recovery_file)


def test_recovery_into_a_database_that_is_still_locked_loses_nothing(recovery_file, monkeypatch):
    monkeypatch.setattr("hpf_lab.storage.recovery.PATIENCE", 0.1)
    with closing(locked()), pytest.raises(StorageError, match="still cannot be written"):
        hpf_lab.recover(recovery_file)
    with open_run(*hpf_lab.recover(recovery_file), DB) as stored:
        assert stored.values("y").sum() == 6


def test_a_database_that_stays_locked_against_readers_is_not_called_foreign():
    with closing(locked()), pytest.raises(StorageError, match=r"locked\. Nothing was measured"):
        sqlite.open_for_writing(Path(DB), patience=0.1)


def test_a_damaged_database_is_reported_as_unreadable():
    with Database(DB, "s") as database, database.run("r", "step", VARIABLES, {}, {}):
        pass
    with closing(sqlite3.connect(DB)) as connection:
        query = "SELECT rootpage FROM sqlite_master WHERE name = 'experiments'"
        (page,) = connection.execute(query).fetchone()
        (size,) = connection.execute("PRAGMA page_size").fetchone()
    with Path(DB).open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(bytes(size))
    with pytest.raises(StorageError, match=r"cannot be read.*malformed"):
        hpf_lab.list_runs(DB)


def _write_runs(db, sample, barrier):
    barrier.wait()
    with Database(db, sample) as database:
        for _ in range(20):
            with database.run(sample, "step", VARIABLES, {}, {}) as run:
                for block in range(3):
                    run.add({"x": 10 * block + np.arange(10), "y": np.full(10, ord(sample))})


@pytest.mark.parametrize("kind", ["Thread", pytest.param("Process", marks=pytest.mark.slow)])
def test_two_writers_share_one_new_database(kind):
    context, db = threading if kind == "Thread" else processes(), str(Path(DB).resolve())
    barrier, writer_type = context.Barrier(2), getattr(context, kind)
    writers = [writer_type(target=_write_runs, args=(db, name, barrier)) for name in "ab"]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    infos = hpf_lab.list_runs(db)
    assert len({info.guid for info in infos if info.status == "complete"}) == 40
    for info in infos:
        with open_run(info.run_id, db) as stored:
            assert stored.values("y").tolist() == [ord(info.sample)] * 30


def test_a_labs_database_keeps_its_runs_and_stays_usable(quick_run):
    def lab_run():
        with initialised_database_at(Path(DB).resolve(), journal_mode="DELETE"):
            measurement = Measurement(load_or_create_experiment("theirs", "chip"))
            measurement.register_parameter(volts := Parameter("volts"))
            with measurement.run() as saver:
                saver.add_result((volts, 1.5))
            return saver.run_id

    first, ours, second = lab_run(), quick_run(shots=BLOCK), lab_run()
    with initialised_database_at(DB, journal_mode=None):
        for run_id in (first, second):
            assert load_by_id(run_id).get_parameter_data()["volts"]["volts"].tolist() == [1.5]
    assert first < ours.run_id < second
    assert hpf_lab.list_runs()[0].kind is None
    with pytest.raises(InputError, match="not made by hpf-lab"):
        hpf_lab.analyze(first)


def test_a_file_that_is_no_database_is_left_alone(quick_run):
    Path("notes.db").write_text("my notes" * 100)
    with pytest.raises(InputError, match="QCoDeS database"):
        quick_run(db="notes.db")
    assert Path("notes.db").read_text() == "my notes" * 100


def test_another_programs_sqlite_file_is_left_alone():
    with closing(sqlite3.connect("other.db")) as connection, connection:
        connection.execute("CREATE TABLE recipes (name)")
    before = Path("other.db").read_bytes()
    with pytest.raises(InputError, match="not a QCoDeS database"):
        hpf_lab.list_runs("other.db")
    assert Path("other.db").read_bytes() == before


@pytest.mark.skipif(not Path.cwd().as_posix().startswith("/"), reason="needs a network share")
def test_a_path_that_starts_like_a_network_path_opens():
    assert len(hpf_lab.list_runs(f"/{write_one_run(DB)}")) == 1


def test_a_database_name_is_not_read_as_a_uri():
    assert write_one_run("50% µ #1.db").name == "50% µ #1.db"
    assert [path.name for path in Path().glob("*.db")] == ["50% µ #1.db"]
    assert len(hpf_lab.list_runs("50% µ #1.db")) == 1
