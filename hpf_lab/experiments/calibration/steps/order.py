"""The calibration steps in order: each needs only what those before it found.

``known`` is read afresh for each step, so the caller adds to it as results come. A lab may skip any
step or give its figures, so nothing here assumes that one has run.
"""

from collections.abc import Iterator

from hpf_drivers import Rig

from ....results.catalogue import Figures
from ....results.figure import QUBITS
from ....results.settings import Settings
from ..step import Experiment, Skipped
from .feedback import lookup
from .feedback.loop import LoopResponse, LoopStrength
from .feedback.offset import GateOffset, LoopOffset
from .measurement.dephasing import Dephasing, LinkDephasing
from .measurement.scale import Scale
from .measurement.traces import Traces
from .qubit.coherence import Frequency, Ramsey, Relaxation
from .qubit.mixer import Mixer, MixerNull, NullTrim
from .qubit.rabi import Rabi
from .qubit.trains import Drag, PulseTrains
from .readout.flight import Flight, FlightSearch
from .readout.levels import ReadoutLevels, ReadoutPhase
from .readout.population import ThermalPopulation
from .readout.receiver import Amplifier, Receiver
from .readout.response import ReadoutResponse
from .tone import balance
from .tone.cavities import CavitySearch, CavitySweep
from .tone.leakage import ToneLeakage
from .tone.limit import ToneLimit
from .tone.strength import Amplitude, AmplitudeSearch

Steps = Iterator[Experiment | Skipped]

# A smaller move in the wrong direction would not stop the steps that follow, and Ramsey's would
# then show it.
_MOVE_TO_CONFIRM = 20e3
_SEARCH = "cavity search"
_FIXED_TONE = (
    "the AWG cannot tune the tone. To find the cavities and balance them, add "
    "'sources: {readout: NAME}' to its init"
)


def steps(settings: Settings, known: Figures, rig: Rig, feedback: bool) -> Steps:
    """Every step of a bring-up.

    Args:
        rig: The instruments, whose capabilities decide which steps can run.
        feedback: Whether to calibrate the analog loop and test the look-ups, where there are any.

    Yields:
        Each step, or `Skipped` for one that this station cannot run.
    """
    yield FlightSearch(settings, known, rig)
    yield Flight(settings, known, rig)
    yield Amplifier("amplifier, search", settings, known)
    yield from _finding_the_qubits(settings, known, rig)
    # Far from the half-parity point, one qubit has too little contrast for the steps that follow.
    yield CavitySearch(settings, known) if rig.awg.tunes_tone else Skipped(_SEARCH, _FIXED_TONE)
    yield from _readout(settings, known, retuned=False)
    if rig.awg.nulls_tone:
        # At the tone's new frequency, and ahead of the lifetimes that a leakage would shorten.
        yield ToneLeakage(settings, known, can_null=True, first=False)
    yield from _pulses_and_lifetimes(settings, known)
    yield from _herald_and_tone(settings, known, rig)
    yield from _measurement(settings, known, rig)
    if feedback:
        yield from _feedback(settings, known, rig)
    yield ReadoutResponse("readout response", settings, known)


def _finding_the_qubits(settings: Settings, known: Figures, rig: Rig) -> Steps:
    """Put each carrier on its qubit and null the three mixers, with only a tone that is seen."""
    can_park = rig.awg.tunes_carriers
    for qubit in QUBITS:
        yield Rabi(qubit, settings, known, can_park)
        yield Mixer(qubit, settings, known, can_park)
        if qubit == "q1":
            # As soon as there are pulses, since the tone's leakage shifts and dephases both qubits.
            yield ToneLeakage(settings, known, rig.awg.nulls_tone, first=True)
        before = known.of(qubit).frequency_shift.value
        yield Frequency(qubit, settings, known, can_park)
        moved_by = known.of(qubit).frequency_shift.value - before
        if abs(moved_by) > _MOVE_TO_CONFIRM:
            yield Frequency(qubit, settings, known, can_park, moved_by)
        yield MixerNull(qubit, settings, known, can_park)


def _readout(settings: Settings, known: Figures, retuned: bool) -> Steps:
    for kind, name in ((ReadoutPhase, "readout phase"), (ReadoutLevels, "readout levels")):
        step = kind(f"{name}, retuned" if retuned else name, settings, known)
        # The first pair is the check, since the checks of the pulses come after it and need it.
        step.drifts = not retuned
        yield step


def _pulses_and_lifetimes(settings: Settings, known: Figures) -> Steps:
    for qubit in QUBITS:
        if settings.pulse_shape != "square":
            yield Drag(qubit, settings, known)
        yield PulseTrains(qubit, settings, known)
        # What leakage is left would bend the long fringe, whose envelope the second trim needs.
        yield NullTrim(qubit, settings, known, rough=True)
        yield Ramsey(qubit, settings, known)
        yield NullTrim(qubit, settings, known)
        yield Relaxation(qubit, settings, known)


def _herald_and_tone(settings: Settings, known: Figures, rig: Rig) -> Steps:
    """The sweep needs good pulses, the herald a tone that is nearly right, and the null both."""
    has_cavities = "cavity_count" not in known or known.cavity_count.value
    if sweeps := rig.awg.tunes_tone and has_cavities:
        yield CavitySweep(settings, known)
        yield ReadoutPhase("herald phase", settings, known)
    else:
        yield Skipped("cavities", "the search found none" if rig.awg.tunes_tone else _FIXED_TONE)
    yield ReadoutLevels("herald levels", settings, known)
    yield ThermalPopulation("thermal population", settings, known)
    if not sweeps:
        return
    slope = known.tone_mismatch_slope
    if slope.is_known and not slope.value:
        yield Skipped(balance.NAME, "the mismatch hardly depends on the tone's frequency")
    else:
        yield balance.ToneBalance(settings, known)
        yield from _readout(settings, known, retuned=True)


def _measurement(settings: Settings, known: Figures, rig: Rig) -> Steps:
    limit = rig.awg.readout.voltage_limit()
    yield Receiver("receiver", settings, known)
    if settings.target_k:
        yield AmplitudeSearch("tone amplitude, search", settings, known, limit)
        yield Amplitude("tone amplitude", settings, known, limit)
    yield Traces("traces", settings, known)
    yield Scale("signal scale", settings, known)
    yield Dephasing(settings, known, first=True)
    yield Dephasing(settings, known, first=False)
    yield LinkDephasing("link dephasing", settings, known)
    if settings.max_strength > 1:
        yield ToneLimit(settings, known, limit)


def _feedback(settings: Settings, known: Figures, rig: Rig) -> Steps:
    if rig.controller.limits.has_analog_loop:
        for qubit in QUBITS:
            yield LoopOffset(qubit, settings, known, again=False)
            yield LoopOffset(qubit, settings, known, again=True)
            yield LoopStrength(qubit, settings, known)
        yield LoopResponse(settings, known, first=True)
        yield LoopResponse(settings, known, first=False)
        yield GateOffset("gate offset", settings, known)
    if "lookup" in rig.controller.limits.kinds:
        yield lookup.KnownTable(lookup.NAME, settings, known)
    else:
        yield Skipped(lookup.NAME, f"{rig.controller.name} takes no look-up tables")
