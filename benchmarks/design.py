"""How long tables and the paper's figures take, and what the optimised protocol reaches."""

import tempfile
import time
from dataclasses import replace

import hpf_lab
from hpf_lab import Constraints, Device

PAPER = Device.paper()


def timed(label, work):
    start = time.perf_counter()
    result = work()
    print(f"{label:<44}{time.perf_counter() - start:7.2f} s")
    return result


def main():
    hpf_lab.predict(PAPER, shots=100)  # Compiles or loads the kernel.
    timed("continuous table", lambda: hpf_lab.design(PAPER, "continuous"))
    timed(
        "discrete table, 200 windows",
        lambda: hpf_lab.design(Device(1e6, 0.4), "discrete", duration="10us", steps=200),
    )
    timed(
        "hybrid: 200 windows, then the schedule",
        lambda: hpf_lab.design(Device(1e6, 0.4), "hybrid", duration="10us"),
    )
    with tempfile.TemporaryDirectory() as folder:
        timed("the six figures", lambda: hpf_lab.reproduce(folder))

    cases = {
        "paper's device": (PAPER, None, 1),
        "tau = 625 ns, at 1.5 us": (replace(PAPER, time_constant=625e-9), 1.5e-6, 1),
        "paper's device, up to 4 k": (PAPER, None, 4),
    }
    for label, (device, duration, strength) in cases.items():
        table = timed(
            f"optimized, {label}",
            lambda d=device, t=duration, s=strength: hpf_lab.design(
                d, "optimized", duration=t, constraints=Constraints(max_strength=s)
            ),
        )
        ours = hpf_lab.predict(device, table, shots=1_000_000, seed=1)
        theirs = hpf_lab.predict(device, duration=duration, shots=1_000_000, seed=2)
        print(
            f"    F = {ours.fidelity[-1]:.4f} +- {ours.fidelity_error[-1]:.4f} at "
            f"{table.duration * 1e6:.2f} us; the paper's gain gives {theirs.fidelity[-1]:.4f}"
        )


if __name__ == "__main__":
    main()
