"""Each qubit's frequency, mixer, pulses and lifetimes."""
