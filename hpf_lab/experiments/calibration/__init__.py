"""The engine of calibration: steps, their schedule, the runner, staleness and refusal."""
