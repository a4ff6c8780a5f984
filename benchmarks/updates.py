"""What `calibrate --update` costs and achieves after the device has changed unannounced.

    python benchmarks/updates.py [PRESET] [CHANGE ...]

The true F after the update is set against that after a whole calibration of the changed device.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import hpf_lab
from hpf_lab.model import fidelity

CHANGES = {
    "nothing": {},
    "population": {"q1.thermal_population": lambda _: 0.1},
    "pulses": {"q1.rabi_rate": lambda x: 1.15 * x, "q2.rabi_rate": lambda x: 0.85 * x},
    "T1": {"q2.t1": lambda x: x / 2.5},
    "gain": {"signal_gain": lambda x: 0.7 * x},
    "phase": {"signal_phase": lambda x: x + 0.5},
    "k": {"k": lambda x: 1.3 * x},
    "delay": {"loop_delay": lambda x: x + 100e-9},
    "frequency": {"q1.detuning": lambda x: x + 100e3},
    "jump": {"q2.detuning": lambda x: x + 15e6},
    "chi": {"q1.chi": lambda x: 1.1 * x, "q2.chi": lambda x: 1.1 * x},
}


def true_fidelity(station, calibration, db):
    hpf_lab.run(station, calibration=calibration, shots=720, postselect="none", db=db, seed=3)
    return fidelity(station.device.true_state(shots=100_000))


def main(preset, names, db):
    settings = {"device.preset": preset}
    with hpf_lab.load_station(settings=settings) as station:
        first = hpf_lab.calibrate(station, db=db, seed=1)
    print(f"A whole calibration takes {first.fridge_time:.0f} s of fridge time")
    print(f"{'change':<12}{'update (s)':>11}{'stale F':>9}{'updated':>9}{'whole':>9}")
    for seed, name in enumerate(names, 2):
        with hpf_lab.load_station(settings=settings) as station:
            for path, changed in CHANGES[name].items():
                *owners, last = path.split(".")
                parameter = getattr(
                    getattr(station.device, *owners) if owners else station.device, last
                )
                parameter(changed(parameter()))
            stale = true_fidelity(station, first, db)
            start = station.device.fridge_time
            update = hpf_lab.calibrate(station, update=True, calibration=first, db=db, seed=seed)
            spent = station.device.fridge_time - start
            updated = true_fidelity(station, update, db)
            whole = true_fidelity(station, hpf_lab.calibrate(station, db=db, seed=seed), db)
        steps = "".join(f"\n    {step}: {why}" for step, why in update.renewal.repeated.items())
        print(f"{name:<12}{spent:11.1f}{stale:9.3f}{updated:9.3f}{whole:9.3f}{steps}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hpf_lab.HpfWarning)
    preset, *names = sys.argv[1:] or ["realistic"]
    with tempfile.TemporaryDirectory() as folder:
        main(preset, names or list(CHANGES), Path(folder, "updates.db"))
