"""Giving the instruments the figures that they work from."""

from hpf_drivers import Rig

from ..results.catalogue import Figures
from ..results.figure import QUBITS
from ..results.settings import Settings


def tune(rig: Rig, settings: Settings, figures: Figures) -> None:
    """Set the carriers, the mixers' nulls, the tone, and all that `tune_controller` sets."""
    tune_controller(rig, settings, figures)
    for qubit, port in zip(QUBITS, (rig.awg.q1, rig.awg.q2), strict=True):
        port.frequency_shift(figures.of(qubit).frequency_shift.value)
        if rig.awg.sets_offsets:
            own = figures.of(qubit)
            for name, null in (("offset_x", own.offset_x), ("offset_y", own.offset_y)):
                # A calibration taken without this capability has the null in its waveforms.
                port.parameters[name](null.value if settings.sets_offsets else 0.0)
    if rig.awg.nulls_tone and "tone_offset_x" in figures:
        rig.awg.readout.offset_x(figures.tone_offset_x.value)
        rig.awg.readout.offset_y(figures.tone_offset_y.value)
    if rig.awg.tunes_tone and "tone_frequency" in figures:
        rig.awg.readout.frequency(figures.tone_frequency.value)


def tune_controller(rig: Rig, settings: Settings, figures: Figures) -> None:
    """Set what compiling needs. It reaches no hardware."""
    controller = rig.controller
    controller.signal_gain(figures.signal_gain.value)
    controller.signal_offset(figures.signal_offset.value)
    controller.time_of_flight(max(figures.time_of_flight.value, 0.0))
    for qubit, path in zip(QUBITS, controller.qubits, strict=True):
        area = figures.of(qubit).pi_amplitude.value * settings.pulse_length
        path.pi_area(area / figures.of(qubit).y_gain.value)
        own = figures.of(qubit)
        path.parameters["loop_gain"](own.loop_gain.value if f"{qubit}_loop_gain" in figures else 0)
        path.parameters["offset_cancel"](own.offset_cancel.value)
