"""The physics of calibration, by topic."""
