"""One module a calibration. `sequence` puts them in order."""
