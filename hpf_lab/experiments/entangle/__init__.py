"""The runs that entangle: compile, acquire, and the scripts on top of them."""
