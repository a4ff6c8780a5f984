"""Wall time, processor time and peak memory of whole commands, each in a process of its own.

Needs the benchmark extra, and 4 GB of disk for the raw records.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil


def command(label, *arguments, shots=None):
    start, peak, cpu = time.perf_counter(), 0, 0.0
    line = [sys.executable, "-m", "hpf_lab", *map(str, arguments)]
    with psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
                cpu = sum(process.cpu_times()[:2])
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{label} failed")
    seconds = time.perf_counter() - start
    rate = f"{shots / seconds:10,.0f} shots/s" if shots else ""
    print(f"{label:<46}{seconds:6.1f} s {cpu:6.1f} CPU s {peak / 1e6:6.0f} MB{rate}", flush=True)


def main():
    with tempfile.TemporaryDirectory() as folder:
        run = ("run", "--db", Path(folder, "benchmark.db"))
        command("kernel, compiled or loaded", "predict", "--paper", "--shots", 100)
        command("run with no options, calibration included", *run)
        long = (*run, "--calibration", "latest", "--duration", "3us", "--shots")
        command("1,000,000 shots of 3 us", *long, 1_000_000, shots=1_000_000)
        for extra in (("--postselect", "filter"), ("--raw",)):
            label = f"1,000,000 shots of 3 us, {' '.join(extra)}"
            command(label, *long, 1_000_000, *extra, shots=1_000_000)
        for preset in ("device.preset=realistic", "device.preset=difficult"):
            command(f"run --set {preset}", *run, "--set", preset)
        for station in ("rack-emulated", "qblox-emulated"):
            command(f"run --station {station}", *run, "--station", station)


if __name__ == "__main__":
    main()
