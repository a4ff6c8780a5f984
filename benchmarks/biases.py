"""How each optional imperfection moves the true fidelity, the reported one and the calibration."""

import tempfile
from pathlib import Path

import hpf_lab
from hpf_lab.model import fidelity

CASES = {
    "none": {},
    "3% thermal": {"device.q1.thermal_population": 0.03, "device.q2.thermal_population": 0.03},
    "gain drift -0.1%/s": {"device.gain_drift": -1e-3},
    "5 MHz amplifier": {"device.amplifier_bandwidth": 5e6},
}


def main():
    with tempfile.TemporaryDirectory() as folder:
        for label, settings in CASES.items():
            with hpf_lab.load_station(settings=settings) as station:
                result = hpf_lab.run(
                    station, shots=720_000, postselect="none", seed=1, db=Path(folder, "b.db")
                )
                true = fidelity(station.device.true_state())
            figures = ", ".join(f"{x} {result.calibration[x]}" for x in ("k", "eta", "loop_delay"))
            print(f"{label}: true F = {true:.4f}, reported {result.analysis.all_shots}; {figures}")


if __name__ == "__main__":
    main()
