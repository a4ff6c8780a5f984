"""Putting readout references among a run's shots, and a herald before each.

A controller acts in every segment. So a reference is read ahead of the table, in a window that is
dark in the other segments, and what the controller then does to it is of no account.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hpf_drivers import Segment, Sequence

from ...analysis.tomography import SETTINGS
from ...model.operators import Complexes
from ...results.catalogue import Figures
from ...results.settings import Settings
from ..shots.herald import Herald, herald_of, prefixed
from ..shots.shot import BASIS, NOTHING, Shot

NO_REFERENCE = -1
# References cost shots, and too few of them add to the error. A long run needs a smaller share.
_LONG_RUN = 150_000


@dataclass(frozen=True, eq=False)
class Sorted:
    """One acquisition, sorted into shots. Each array has a row for each shot.

    Attributes:
        places: Where the shot stands in the acquisition.
        slices: I + iQ of each slice of the table, in volts.
        readout: I + iQ of the tomography readout.
        heralded: Whether the shot passed the herald, or None if there was none.
        reference: The basis state of the reference that followed the shot and passed its herald,
            or `NO_REFERENCE`.
        reference_readout: I + iQ of that reference, or 0.
    """

    places: NDArray[np.intp]
    slices: Complexes
    readout: Complexes
    heralded: NDArray[np.bool_] | None
    reference: NDArray[np.int8]
    reference_readout: Complexes


@dataclass(frozen=True, eq=False)
class Interleaved:
    """A run's sequence as it is played.

    Attributes:
        sequence: With its references and herald.
        references: For each segment the basis state that it is a reference of, or `NO_REFERENCE`.
        herald: The herald, if there is one.
        table_start: From the trigger to the start of the table, in seconds.
    """

    sequence: Sequence
    references: NDArray[np.int8]
    herald: Herald | None
    table_start: float

    def _places(self, shots: int) -> NDArray[np.intp]:
        own = np.flatnonzero(self.references == NO_REFERENCE)
        rounds, within = np.divmod(np.arange(shots), len(own))
        return np.asarray(rounds * len(self.references) + own[within])

    def played(self, shots: int) -> int:
        """How many segments are played for ``shots`` shots, with the references that follow."""
        return int(self._places(shots + 1)[-1])

    def sort(self, means: Complexes, shots: int) -> Sorted:
        """Sort the window ``means`` of an acquisition that was played for ``shots`` shots."""
        places, passed = self._places(shots), np.ones(len(means), bool)
        if self.herald:
            passed, means = self.herald.passes(means[:, 0]), means[:, 1:]
        following = np.minimum(places + 1, len(means) - 1)
        reference = self.references[following % len(self.references)]
        reference = np.where(passed[following], reference, NO_REFERENCE).astype(np.int8)
        return Sorted(
            places=places,
            slices=means[places, 1:-1],
            readout=means[places, -1],
            heralded=passed[places] if self.herald else None,
            reference=reference,
            reference_readout=np.where(reference == NO_REFERENCE, 0, means[following, 0]),
        )


def interleaved(
    sequence: Sequence, settings: Settings, figures: Figures, shots: int
) -> Interleaved:
    """Add references and, if the qubits call for one, a herald.

    Args:
        sequence: Whole rounds of the tomography settings.
        settings: The station's settings.
        figures: The calibration's.
        shots: The length of the run, which sets the share of references.

    Returns:
        What to play, and how to sort what comes back.
    """
    length, body = figures.readout_length.value, sequence.segments[0]
    heads = [Shot(settings, figures).turn(*turns).read() for turns in BASIS]
    dark_head = Shot(settings, figures).turn(NOTHING, NOTHING).trigger().tone(length, 0.0).segment()
    dark_body = Segment({"readout_i": np.zeros(body.samples)}, body.trigger)

    in_a_round = len(BASIS) * (1 if shots > _LONG_RUN else 2)
    order: list[tuple[int, Segment, Segment]] = []
    references = 0
    for number, segment in enumerate(sequence.segments, 1):
        order.append((NO_REFERENCE, dark_head, segment))
        if number * in_a_round >= (references + 1) * len(SETTINGS):
            state, references = references % len(BASIS), references + 1
            order.append((state, heads[state], dark_body))
    states, all_heads, bodies = zip(*order, strict=True)
    played = prefixed(replace(sequence, segments=bodies), all_heads, length)
    if herald := herald_of(settings, figures):
        played = herald.applied(played)
    table_start = played.table_start - played.segments[0].trigger
    return Interleaved(played, np.array(states, np.int8), herald, table_start)
