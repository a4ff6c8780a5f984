"""Calibration and the protocols on devices drawn at random, against the simulator's truth.

Usage: python benchmarks/random_devices.py [DEVICES] [OPTIMISED]
"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np

import hpf_lab
from hpf_lab.model import fidelity


def draw(random):
    return {
        "k": random.uniform(0.5e6, 3e6),
        "eta": random.uniform(0.15, 0.9),
        "loop_delay": random.uniform(30e-9, 300e-9),
        "loop_time_constant": random.uniform(30e-9, 300e-9),
        "signal_gain": random.choice([-1, 1]) * random.uniform(2e-3, 20e-3),
        "signal_offset": random.uniform(-0.05, 0.05),
        "signal_phase": random.uniform(-math.pi, math.pi),
        "link_dephasing": random.uniform(0, 0.15),
        "q1.detuning": random.uniform(-3e5, 3e5),
        "q2.loop_gain": random.choice([-1, 1]) * random.uniform(1e10, 4e10),
    }


def one_device(seed, folder):
    truth = draw(np.random.default_rng(seed))
    with hpf_lab.load_station(settings={f"device.{n}": x for n, x in truth.items()}) as station:
        result = hpf_lab.run(station, seed=seed, db=Path(folder, f"{seed}.db"))
        reached = float(fidelity(station.device.true_state()))
        best = hpf_lab.predict(station.device.figures(), shots=400_000, seed=seed).fidelity[-1]
    # (gain, phase) and (-gain, phase + pi) are one device. Calibration reports the small phase.
    turns = round((truth["signal_phase"] - result.calibration["signal_phase"].value) / math.pi)
    truth["signal_gain"] *= (-1) ** turns
    truth["signal_phase"] -= turns * math.pi
    found = {name: result.calibration[name.replace(".", "_")] for name in truth}
    misses = {name: (x.value - truth[name], x.error, truth[name]) for name, x in found.items()}
    misses["F by tomography"] = (result.fidelity - reached, result.fidelity_error, 1.0)
    return misses, best - reached


def main(devices=100, optimised=8):
    with tempfile.TemporaryDirectory() as folder:
        outcomes = [one_device(seed, folder) for seed in range(devices)]
    print(f"{devices} devices       worst miss   within 1 error  within 2 errors")
    for name in outcomes[0][0] if outcomes else ():
        miss, error, truth = np.abs([misses[name] for misses, _ in outcomes]).T
        worst = f"{miss.max():.3g}"
        if name in ("k", "eta", "signal_gain", "q2.loop_gain"):
            worst = f"{(miss / truth).max():.1%}"
        print(f"{name:<20}{worst:>9}{np.mean(miss < error):14.0%}{np.mean(miss < 2 * error):16.0%}")
    print(f"worst loss of F against knowing the truth: {max(x for _, x in outcomes):.4f}")

    for seed in range(optimised):
        truth = draw(np.random.default_rng(seed))
        device = hpf_lab.Device(
            *(truth["k"], truth["eta"], 20e-6, 30e-6, truth["link_dephasing"]),
            *(truth["loop_delay"], truth["loop_time_constant"]),
        )
        ours, theirs = (
            hpf_lab.predict(device, name, duration="1.1us", shots=400_000, seed=seed).fidelity[-1]
            for name in ("optimized", "continuous")
        )
        print(f"device {seed}: optimized {ours:.4f}, continuous {theirs:.4f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
