"""The half-parity measurement: its signal, and what it does to the qubits."""
