"""The kernel against dynamiqs and QuTiP on the paper's device, and its step error.

The kernel runs the delayed feedback loop and makes its own random numbers. The peers integrate
the paper's four levels, with no feedback and no cavities. Compilation is left out for all. Needs
the benchmark extra. With --cpu, processor time is compared, which suits a busy machine.
"""

import math
import sys
import time
from functools import partial

import dynamiqs as dq
import jax
import numpy as np
import qutip

import hpf_lab
from hpf_lab.model import evaluate

DEVICE = hpf_lab.Device.paper()
STEP, STEPS = 5e-9, 400
clock = time.process_time if "--cpu" in sys.argv else time.perf_counter


def fastest(work, repeats=3):
    work()
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def jump_operators():
    """In units of 1/µs. The first is the one that is measured."""
    one, z, lower = np.eye(2), np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [0.0, 0.0]])
    dephasing = DEVICE.dephasing_rates(1.0)
    terms = [(2 * DEVICE.k, (np.kron(z, one) + np.kron(one, z)) / 2)]
    for qubit, on in enumerate((lambda x: np.kron(x, one), lambda x: np.kron(one, x))):
        terms += [(1 / DEVICE.t1[qubit], on(lower)), (dephasing[qubit] / 2, on(z))]
    return [math.sqrt(rate * 1e-6) * operator for rate, operator in terms]


def dynamiqs_solvers():
    """Each way to run it, and the number of steps that a call takes."""
    for method in (dq.method.EulerMaruyama, dq.method.Rouchon1):
        for layout in (dq.dense, dq.dia):
            for shots in (256, 2048):
                solve = partial(
                    dq.dsmesolve,
                    dq.asqarray(np.zeros((4, 4)), layout=layout),
                    [dq.asqarray(operator, layout=layout) for operator in jump_operators()],
                    [DEVICE.eta, 0, 0, 0, 0],
                    np.full((4, 4), 0.25 + 0j),
                    (0.0, STEP * STEPS * 1e6),
                    jax.random.split(jax.random.key(0), shots),
                    method=method(dt=STEP * 1e6),
                )
                yield (
                    f"{method.__name__}, {layout}, {shots} shots",
                    lambda solve=solve: jax.block_until_ready(solve().states),
                    shots * STEPS,
                )


def qutip_rate(shots=50):
    measured, *others = map(qutip.Qobj, jump_operators())
    solve = partial(
        qutip.smesolve,
        qutip.qzero(4),
        qutip.Qobj(np.full((4, 4), 0.25)),
        [0.0, STEP * STEPS * 1e6],
        c_ops=[math.sqrt(1 - DEVICE.eta) * measured, *others],
        sc_ops=[math.sqrt(DEVICE.eta) * measured],
        ntraj=shots,
        options={"dt": STEP * 1e6, "method": "euler", "progress_bar": False},
    )
    return shots * STEPS / fastest(solve, 1)


def main():
    peer, solve, steps = max(dynamiqs_solvers(), key=lambda x: x[2] / fastest(x[1], 1))
    print(f"dynamiqs at its fastest: {peer}")
    shots = 300_000
    for label, device in (("paper", DEVICE), ("realistic", hpf_lab.Device.realistic())):
        table = hpf_lab.design(device, duration=STEP * STEPS)
        kernel = partial(evaluate, table, device, shots=shots, dt=STEP, seed=1, points=2)
        # In pairs, so that a busy spell on the machine falls on both.
        pairs = [(shots * STEPS / fastest(kernel, 1), steps / fastest(solve, 1)) for _ in range(5)]
        ours, theirs = np.array(pairs).T
        ratios = ours / theirs
        print(
            f"{label:<10} kernel {np.median(ours) / 1e6:6.1f} M steps/s, dynamiqs "
            f"{np.median(theirs) / 1e6:.2f}: {np.median(ratios):.0f} times "
            f"({ratios.min():.0f} to {ratios.max():.0f})"
        )
    print(f"QuTiP, one core         {qutip_rate() / 1e6:8.2f} M steps/s")

    table = hpf_lab.design(DEVICE, duration=STEP * STEPS)
    coarse, fine = (
        evaluate(table, DEVICE, shots=4_000_000, dt=dt, seed=seed, points=2)
        for seed, dt in enumerate((STEP, STEP / 8))
    )
    error = math.hypot(coarse.fidelity_error[-1], fine.fidelity_error[-1])
    print(f"F(5 ns) - F(0.625 ns)   {coarse.fidelity[-1] - fine.fidelity[-1]:8.5f} +- {error:.5f}")


if __name__ == "__main__":
    main()
