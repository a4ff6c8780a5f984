"""The strong readout: its time of flight, its levels, and the qubits' population."""
