"""What storing and finding runs costs as a database fills, as it does under `monitor`.

Usage: python benchmarks/storage.py [RUNS]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

import hpf_lab
from hpf_lab.storage import Database, Variable, open_run

BATCH = 20
# As wide as an entanglement run, and with a snapshot as large as a station's.
VARIABLES = [Variable("shot", "Shot"), *(Variable(f"v{n}", "", "", "shot", 100) for n in range(20))]
SNAPSHOT = {"station": "x" * 60_000}


def write_runs(database: Database, count: int) -> None:
    for _ in range(count):
        with database.run("run", "entanglement", VARIABLES, {}, SNAPSHOT) as run:
            run.add({variable.name: np.arange(100) for variable in VARIABLES})
            run.annotate(summary="F = 0.6")


def read_run(run: int, db: Path) -> None:
    with open_run(run, db) as stored:
        stored.values("v0")


def cpu_ms(action: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    action(*arguments)
    return 1e3 * (time.process_time() - start)


def main(most: int) -> None:
    print("    runs   write a run   list all   open a run   memory")
    with tempfile.TemporaryDirectory() as folder, Database(Path(folder, "a.db"), "s") as database:
        stored = 0
        for size in (BATCH, most // 10, most // 2, most):
            write_runs(database, size - stored - BATCH)
            writing, stored = cpu_ms(write_runs, database, BATCH) / BATCH, size
            listing = cpu_ms(hpf_lab.list_runs, database.path)
            opening = cpu_ms(read_run, size, database.path)
            memory = psutil.Process().memory_info().rss / 1e6
            print(
                f"{size:8} {writing:10.1f} ms {listing:7.0f} ms {opening:9.0f} ms {memory:5.0f} MB"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3000)
