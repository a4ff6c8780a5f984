"""Entangle two qubits. Give a station's name or file as the argument, to run on a real rack."""

import sys

import hpf_lab

with hpf_lab.load_station(sys.argv[1] if len(sys.argv) > 1 else "simulated") as station:
    calibration = hpf_lab.calibrate(station, db="example.db")
    result = hpf_lab.run(
        station, "continuous", duration="1.1us", calibration=calibration, db="example.db"
    )

print(result)
print("Report:", hpf_lab.write_report(result.guid, db="example.db"))
