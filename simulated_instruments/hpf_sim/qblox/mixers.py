"""The mixers of an RF module: errors that depend on the frequency, and their calibration.

The sizes are ordinary ones, and not those of any module.
"""

import cmath
import math
from functools import partial
from typing import Any


def _ports(module: Any) -> list[str]:
    return ["out0_in0"] if module.is_qrm_type else ["out0", "out1"]


def _leakage(lo_frequency: float) -> complex:
    """As the offset in mV that would cause it."""
    return 10 * cmath.exp(1j * lo_frequency / 0.3e9)


def _imbalance(lo_frequency: float, nco_frequency: float) -> complex:
    """The logarithm of the ratio of the two paths' gains, with their phase error in radians."""
    return 0.08 * cmath.exp(1j * lo_frequency / 0.3e9) + 0.04j * nco_frequency / 100e6


def _calibrate_lo(module: Any, port: str) -> None:
    if module.parameters[f"{port}_lo_en"]():
        null = -_leakage(module.parameters[f"{port}_lo_freq"]())
        module.parameters[f"{port[:4]}_offset_path0"](null.real)
        module.parameters[f"{port[:4]}_offset_path1"](null.imag)


def _calibrate_sideband(module: Any, sequencer: Any) -> None:
    for port in _ports(module):
        is_connected = sequencer.parameters[f"connect_{port[:4]}"]() == "IQ"
        if is_connected and module.parameters[f"{port}_lo_en"]():
            error = _imbalance(module.parameters[f"{port}_lo_freq"](), sequencer.nco_freq())
            sequencer.mixer_corr_gain_ratio(math.exp(-error.real))
            sequencer.mixer_corr_phase_offset_degree(-math.degrees(error.imag))


def add_mixers(module: Any) -> None:
    """Give an RF ``module`` of q1simulator the vendor's two calibrations."""
    for port in _ports(module):
        setattr(module, f"{port}_lo_cal", partial(_calibrate_lo, module, port))
    for sequencer in module.sequencers:
        sequencer.sideband_cal = partial(_calibrate_sideband, module, sequencer)


def spurs(module: Any, port: str, sequencer: Any) -> tuple[float, float]:
    """What the present corrections leave on an output.

    Args:
        module: An RF module.
        port: ``out0``, ``out1``, or a QRM-RF's ``out0_in0``.
        sequencer: The one that plays there.

    Returns:
        The local oscillator's leakage in mV, and the image's amplitude as a share of the signal's.
    """
    lo_frequency = module.parameters[f"{port}_lo_freq"]()
    null = complex(*(module.parameters[f"{port[:4]}_offset_path{path}"]() for path in (0, 1)))
    correction = complex(
        math.log(sequencer.mixer_corr_gain_ratio()),
        math.radians(sequencer.mixer_corr_phase_offset_degree()),
    )
    left = _imbalance(lo_frequency, sequencer.nco_freq()) + correction
    return abs(_leakage(lo_frequency) + null), abs(cmath.tanh(left / 2))
