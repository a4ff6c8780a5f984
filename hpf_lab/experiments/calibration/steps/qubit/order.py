"""The steps that bring up the two qubits and their pulses."""

from collections.abc import Iterator

from hpf_drivers import Rig

from .....results.catalogue import Figures
from .....results.figure import QUBITS
from .....results.settings import Settings
from ...step import Experiment
from .coherence import Frequency, Ramsey, Relaxation
from .mixer import Mixer, MixerNull, NullTrim
from .rabi import Rabi
from .trains import Drag, PulseTrains

# A smaller move in the wrong direction would not stop the steps that follow, and Ramsey's would
# then show it.
_MOVE_TO_CONFIRM = 20e3


def finding_steps(settings: Settings, known: Figures, rig: Rig) -> Iterator[Experiment]:
    """Put each carrier on its qubit and null its mixer. They need only a tone that is seen.

    Args:
        settings: The station's settings.
        known: The figures so far, read afresh for each step.
        rig: The instruments, for whether they can move the carriers.

    Yields:
        The steps in order.
    """
    can_park = rig.awg.tunes_carriers
    for qubit in QUBITS:
        yield Rabi(qubit, settings, known, can_park)
        yield Mixer(qubit, settings, known, can_park)
        before = known.of(qubit).frequency_shift.value
        yield Frequency(qubit, settings, known, can_park)
        moved_by = known.of(qubit).frequency_shift.value - before
        if abs(moved_by) > _MOVE_TO_CONFIRM:
            yield Frequency(qubit, settings, known, can_park, moved_by)
        yield MixerNull(qubit, settings, known, can_park)


def pulse_steps(settings: Settings, known: Figures, rig: Rig) -> Iterator[Experiment]:
    """Refine each qubit's pulses and null, and measure its lifetimes. They need ``readout_gain``.

    Args:
        settings: The station's settings.
        known: The figures so far, read afresh for each step.
        rig: The instruments.

    Yields:
        The steps in order.
    """
    for qubit in QUBITS:
        if settings.pulse_shape != "square":
            yield Drag(qubit, settings, known)
        yield PulseTrains(qubit, settings, known)
        # What leakage is left would bend the long fringe, whose envelope the second trim needs.
        yield NullTrim(qubit, settings, known, rough=True)
        yield Ramsey(qubit, settings, known)
        yield NullTrim(qubit, settings, known)
        yield Relaxation(qubit, settings, known)
