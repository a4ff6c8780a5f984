"""The state that one shot leaves to the next, when the qubits are reset by waiting."""

import math

import numpy as np

from hpf_lab.model.fields import tone_response
from hpf_lab.model.operators import Floats, expm, on_each, qubit_generator
from hpf_lab.model.trajectories import Simulation, stream_key

from .wiring import Wiring

_PRECISION = 6e-4
_MOST_TRIAL_SHOTS = 4096
_MOST_SHOTS_REMEMBERED = 24


def starting_states(
    wiring: Wiring, simulations: list[Simulation], waits: list[float], seed: int
) -> Floats:
    """The coordinates that each segment starts from, once the sequence has run for a while.

    Any leakage drives and measures the qubits through the wait too. Each shot starts from the
    mean over the shots before it, so that neighbouring shots are not correlated.

    Args:
        waits: From the end of each simulation to the start of the next.
    """
    device, silence = wiring.device, np.zeros(())
    # Over one second, the exponents and angles of the steady tone are its rates.
    leak = wiring.steady_tone
    tone = tone_response(device, np.ones(1), np.array([leak]), leak)
    drives = np.array([line.rates(silence, silence) for line in wiring.lines])
    drives[:, 2] += tone.stark_angles[0]
    idle = qubit_generator(
        drives,
        1 / np.array(device.t1),
        device.dephasing_rates(abs(leak) ** 2) - tone.exponents[0, 0, [2, 1]].real,
        device.thermal_population,
    )
    lengths, kinds = np.unique(waits, return_inverse=True)
    resets = on_each(expm(np.multiply.outer(lengths, idle)))
    memory = math.exp(-min(waits) / max(device.t1))
    state = resets[kinds[-1]] @ wiring.rest_state
    starts = np.tile(state, (len(simulations), 1))
    if memory > _PRECISION:
        shots = int(np.clip((memory / _PRECISION) ** 2, 64, _MOST_TRIAL_SHOTS))
        remembered = math.log(_PRECISION) / min(math.log(memory), -1e-9)
        lead_in = math.ceil(min(remembered, _MOST_SHOTS_REMEMBERED))
        key = stream_key(seed, 2**41)
        for shot in range(-lead_in, len(simulations)):
            index = shot % len(simulations)
            starts[index] = state
            trials = range((shot + lead_in) * shots, (shot + lead_in + 1) * shots)
            final = simulations[index].starting_from(state).final_coordinates(key, trials)
            state = resets[kinds[index]] @ final.sum(axis=0)
    return starts
