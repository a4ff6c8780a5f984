"""The user's process is left alone from any thread, and what is shown to it says what it is."""

import io
import os
import random
import sys
import threading
import time
import warnings
from contextlib import closing
from pathlib import Path

import numba
import numpy as np
import pytest
from qcodes.dataset import connect, new_data_set, new_experiment
from ruamel.yaml import YAML

import hpf_lab
from hpf_lab._base.clock import time_text
from hpf_lab._base.printing import prints_diverted
from hpf_lab.model._fastmath import compiled
from hpf_lab.storage import Database, Variable, open_run

DB = "hpf-lab.db"


def store():
    variables = [Variable("x", "x"), Variable("y", "y", "V", "x")]
    with Database(DB, "s") as database, database.run("r", "step", variables, {}, {}) as run:
        run.add({"x": np.arange(2), "y": np.ones(2)})


def test_storage_touches_no_stream_filter_or_generator_even_for_a_moment():
    def state():
        return sys.stdout, sys.stderr, id(warnings.filters)

    seen, before, generator = set(), state(), random.getstate()
    sys.setprofile(lambda *_: seen.add(state()))
    try:
        store()
        hpf_lab.list_runs()
        with open_run(1, DB) as stored:
            stored.values("y")
    finally:
        sys.setprofile(None)
    assert seen == {before}
    assert random.getstate() == generator


def test_diversions_that_overlap_in_threads_take_only_their_own_prints(capsys):
    stream, kept = sys.stdout, [io.StringIO(), io.StringIO()]
    entered, may_leave = threading.Semaphore(0), [threading.Event(), threading.Event()]

    def work(number):
        with prints_diverted(kept[number]):
            entered.release()
            may_leave[number].wait()
            print(number)

    threads = [threading.Thread(target=work, args=(number,)) for number in range(2)]
    for thread in threads:
        thread.start()
        entered.acquire()
    # The first to enter leaves first, which is what breaks redirect_stdout.
    for thread, event in zip(threads, may_leave, strict=True):
        print("the user's")
        event.set()
        thread.join()
    assert sys.stdout is stream
    assert capsys.readouterr().out == "the user's\n" * 2
    assert [each.getvalue() for each in kept] == ["0\n", "1\n"]


def test_upgrading_a_labs_old_database_prints_nothing(capsys):
    with closing(connect(DB)) as connection:
        new_data_set("r", new_experiment("e", "s", conn=connection).exp_id, conn=connection)
        connection.execute("PRAGMA user_version = 8")
    capsys.readouterr()
    assert len(hpf_lab.list_runs()) == 1
    assert capsys.readouterr() == ("", "")


def test_with_no_writable_cache_compiled_code_works_uncached(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def doubled(x):
        return 2 * x

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(doubled)
    assert compiled(doubled)(21) == 42


def test_nothing_asks_for_a_cache_but_through_that_one_function():
    root = Path(__file__).parents[2]
    sources = [*root.glob("hpf_lab/**/*.py"), *root.glob("*/hpf_*/**/*.py")]
    asking = {x.name for x in sources if "cache=True" in x.read_text(encoding="utf-8")}
    assert len(asking) == 1


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot change a process's zone")
def test_a_shown_time_is_local_and_names_its_zone(cli):
    store()
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
            time.tzset()
            assert time_text(1767225600) == "2026-01-01 01:00:00 UTC+01:00"
            assert time_text(1782864000) == "2026-07-01 02:00:00 UTC+02:00"
            started = time_text(hpf_lab.list_runs()[0].started)
            assert started in cli("runs", "--all").out
            assert started.encode() in hpf_lab.export(1, "run.nc").read_bytes()
    finally:
        time.tzset()


def test_one_version_is_shown_stored_and_cited(cli):
    store()
    with open_run(1, DB) as stored:
        assert stored.metadata["version"] == hpf_lab.__version__
    assert hpf_lab.__version__ in cli("--version").out
    citation = YAML().load(Path(__file__).parents[2] / "CITATION.cff")
    assert citation["version"] == hpf_lab.__version__
