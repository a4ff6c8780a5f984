"""The order of the steps that find the cavities and the half-parity point."""

from collections.abc import Iterator

from hpf_drivers import Rig

from .....results.catalogue import Figures
from .....results.figure import Figure
from .....results.settings import Settings
from ...step import Experiment, Skipped
from ..readout import levels as readout
from . import balance as tone_coherence
from .cavities import CavitySearch, CavitySweep
from .strength import StrengthSearch

_FIXED_TONE = (
    "the AWG cannot tune the tone. To find the cavities and balance them, add "
    "'sources: {readout: NAME}' to its init"
)


def _with_tone(known: Figures, rig: Rig) -> Figures:
    if "tone_frequency" in known:
        return known
    return known | {"tone_frequency": Figure(value=rig.awg.readout.frequency(), unit="Hz")}


def _can_refine(known: Figures) -> bool:
    """A tone that was only chosen has no error. Before the search, the step is counted on."""
    is_a_crossing = "cavity_count" not in known or known.tone_frequency.error
    return bool(is_a_crossing and tone_coherence.sweep_reach(known))


def search_steps(settings: Settings, known: Figures, rig: Rig) -> Iterator[Experiment | Skipped]:
    """The wide sweep. It needs rough π pulses, and comes before any step that needs the readout.

    Args:
        settings: The station's settings.
        known: The figures so far, which the caller adds to as results come.
        rig: The instruments.

    Yields:
        The search, or why it cannot run.
    """
    if rig.awg.tunes_tone:
        yield CavitySearch(settings, _with_tone(known, rig))
    else:
        yield Skipped("cavity search", _FIXED_TONE)


def steps(settings: Settings, known: Figures, rig: Rig) -> Iterator[Experiment | Skipped]:
    """The cavities' figures and the balanced tone. They need good π pulses, T1 and T2.

    Args:
        settings: The station's settings.
        known: The figures so far, which the caller adds to as results come.
        rig: The instruments.

    Yields:
        Each step, or why it cannot run. Last, the readout is set up again at the new tone.
    """
    if not rig.awg.tunes_tone:
        yield Skipped("cavities", _FIXED_TONE)
        return
    if "cavity_count" in known and not known.cavity_count.value:
        yield Skipped("cavities", "the search found none")
        return
    refine = _can_refine(_with_tone(known, rig))
    if refine:
        # Ahead of the sweep, while the readout's phase still holds.
        yield StrengthSearch("tone strength, for the balance", settings, known)
    yield CavitySweep(settings, _with_tone(known, rig))
    if refine and _can_refine(_with_tone(known, rig)):
        yield tone_coherence.ToneBalance(settings, _with_tone(known, rig))
    else:
        yield Skipped(tone_coherence.NAME, "the mismatch hardly depends on the tone's frequency")
    yield from readout.steps(settings, known, rig, again=True)
