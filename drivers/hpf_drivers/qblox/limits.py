"""The figures of a QCM and a QRM that programs must respect. Times are in ns."""

GRID = 4
LONGEST_WAIT = 65_532
QCM_RANGE = 2.5
"""Peak volts, at a code of 2**15."""
VOLTS_PER_CODE = QCM_RANGE / 2**15
QRM_RANGE = 1.0
"""Peak volts at the lowest input gain."""
QCM_INSTRUCTIONS = 16_384
QRM_INSTRUCTIONS = 12_288
WAVEFORM_SAMPLES = 16_384
WAVEFORMS = 1024
QRM_SEQUENCERS = 6
BINS = 131_072
"""Taken as the whole QRM's, to be safe."""
ACQUISITION_SPACING = 300
FEEDBACK_CODES_PER_VOLT = 2**12
"""A fed-back value is the sum of a window's 1 ns samples, times this."""
LONGEST_FEEDBACK_WINDOW = 2**31 // FEEDBACK_CODES_PER_VOLT - GRID
MAX_BINS = 16
"""Of a table's window. Each doubling adds a comparison to the latency."""
DATA_LATENCY = 500
"""From the end of a window on the QRM until I and Q are in the QCM."""
LATENCY = DATA_LATENCY + 160
"""With the time that the QCM takes to search `MAX_BINS` bins."""
