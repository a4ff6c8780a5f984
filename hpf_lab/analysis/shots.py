"""A run's shots and references, and the outcomes that tomography counts them in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..model.operators import Complexes
from ..results.calibration import Calibration
from ..results.figure import QUBITS, Figure
from ..results.readout import starting_populations
from ..results.record import RunRecord
from .cells import Cells, cells_and_counts, channels_of
from .tomography import BASIS_NAMES, SETTINGS, Imperfections, LinearEstimator, Pair, count_cells

Column = Callable[[str], NDArray[Any]]
"""Gives a stored variable by its name. It is asked for each at most once."""

_ENOUGH_REFERENCES = 500
"""With fewer of a state, the calibration's readout is the more precise, unless it has moved."""
_FEWEST_REFERENCES = 20


@dataclass(frozen=True, eq=False)
class Shots:
    """What tomography needs of a run.

    Attributes:
        settings: Of each shot.
        readouts: I + iQ of each shot, in volts.
        heralded: Which shots passed the herald, or None if there was none.
        references: The readouts of each basis state's references, in the order taken.
    """

    settings: NDArray[np.int8]
    readouts: NDArray[np.complex64]
    heralded: NDArray[np.bool_] | None
    references: list[NDArray[np.complex64]]

    @classmethod
    def of(cls, column: Column, record: RunRecord) -> Self:
        """The shots of the run that ``record`` describes, from its ``column`` of each name."""
        references = []
        if record.interleaved:
            states, readouts = (
                column("reference"),
                column("reference_i") + 1j * column("reference_q"),
            )
            references = [readouts[states == state] for state in range(len(BASIS_NAMES))]
        return cls(
            column("setting"),
            np.asarray(column("readout_i") + 1j * column("readout_q"), np.complex64),
            column("heralded").astype(bool) if record.heralded else None,
            references,
        )

    @property
    def used(self) -> NDArray[np.bool_]:
        """Which shots count: those that passed any herald."""
        return np.ones(len(self.settings), bool) if self.heralded is None else self.heralded


def median_scores(column: Column, record: RunRecord) -> NDArray[Any]:
    """How much each shot's signal looks like that of |00> or |11>. The median keeps the lowest.

    Up to a constant, abs(ΔV) + arc · Q is the logarithm of the odds for those two states.
    """
    scores = np.abs(column("delta_v"))
    if record.arc:
        across = column("delta_q")
        scores += np.float32(record.arc) * (across - np.median(across))
    return np.asarray(scores)


def _imperfections(
    calibration: Calibration, excited: tuple[Figure, Figure] | None
) -> Imperfections:
    if excited is None:
        return Imperfections()

    def each(error_of: Callable[[str], float]) -> Pair:
        return error_of(QUBITS[0]), error_of(QUBITS[1])

    def relative(name: str) -> float:
        figure = calibration.figures.get(name, Figure(value=1.0))
        return figure.error / figure.value

    angles = ("pi_amplitude", "half_pi_scale", "y_gain")
    return Imperfections(
        excited=(excited[0].value, excited[1].value),
        excited_error=(excited[0].error, excited[1].error),
        angle_error=each(lambda qubit: max(relative(f"{qubit}_{name}") for name in angles)),
        axis_error=each(lambda qubit: calibration.known.of(qubit).skew.error),
    )


def _has_moved(references: list[NDArray[np.complex64]], calibration: Calibration) -> bool:
    levels = calibration.readout.levels
    return not levels or any(
        abs(shots.real.mean() - level[0]) > 4 * shots.real.std() / np.sqrt(len(shots))
        for shots, level in zip(references, levels, strict=True)
    )


@dataclass(frozen=True, eq=False)
class Outcomes:
    """How readouts are counted, and what the basis states give.

    Attributes:
        cells: The division of the IQ plane, or None for the calibration's bins of I.
        edges: Between those bins.
        reference_counts: Shaped (4, outcomes).
        imperfections: Of the references and the pulses.
        unknown_population: One that only the bound allows for, from a version 1 calibration.
    """

    cells: Cells | None
    edges: list[float]
    reference_counts: NDArray[np.int64]
    imperfections: Imperfections
    unknown_population: float = 0.0

    @classmethod
    def of(cls, shots: Shots, calibration: Calibration) -> Self:
        """By the references among ``shots`` if they suffice, and else by ``calibration``."""
        readout, fewest = calibration.readout, min(map(len, shots.references), default=0)
        unknown = 0.0 if readout.excited else calibration.excited_population
        if fewest < _ENOUGH_REFERENCES and not (
            fewest >= _FEWEST_REFERENCES and _has_moved(shots.references, calibration)
        ):
            imperfections = _imperfections(calibration, readout.excited)
            return cls(None, readout.edges, np.array(readout.counts), imperfections, unknown)
        cells, counts = cells_and_counts([channels_of(x) for x in shots.references])
        excited = readout.excited and starting_populations(
            calibration.known, heralded=shots.heralded is not None
        )
        return cls(cells, [], counts, _imperfections(calibration, excited), unknown)

    def __call__(self, readouts: NDArray[np.complex64]) -> NDArray[Any]:
        """The outcome of each of ``readouts``."""
        if self.cells is None:
            return np.searchsorted(self.edges, readouts.real, side="right").astype(np.int8)
        return self.cells(channels_of(readouts))

    def counts(self, settings: NDArray[Any], outcomes: NDArray[Any]) -> NDArray[np.int64]:
        """How often each of ``settings`` gave each of ``outcomes``."""
        return count_cells(settings, outcomes, (len(SETTINGS), self.reference_counts.shape[1]))


class RunningEstimate:
    """The fidelity so far, cheap enough to follow a run with.

    Its error is worked out for the predicted state. So it does not depend on how the shots fall,
    and stopping on it leaves the confidence of the verdict as it is.

    Args:
        calibration: Of the run.
        predicted: The density matrix that is expected.
    """

    def __init__(self, calibration: Calibration, predicted: Complexes) -> None:
        self._calibration, self._predicted = calibration, predicted
        self._early: list[Shots] = []
        self._outcomes: Outcomes | None = None

    def add(self, block: Shots) -> tuple[float, float]:
        """Count one more ``block``. Returns the fidelity so far, and its error."""
        if self._outcomes is None or self._outcomes.cells is None:
            # Until the references suffice, the outcomes are drawn and counted afresh.
            self._early.append(block)
            block = _joined(self._early)
            self._outcomes = Outcomes.of(block, self._calibration)
            self._counts = np.zeros((len(SETTINGS), 1), np.int64)
            self._references = self._outcomes.reference_counts
        else:
            references = [channels_of(readouts) for readouts in block.references]
            self._references = self._references + self._outcomes.cells.counts(references)
        outcomes, used = self._outcomes, block.used
        self._counts = self._counts + outcomes.counts(
            block.settings[used], outcomes(block.readouts[used])
        )
        linear = LinearEstimator(self._counts.sum(axis=1), self._references, outcomes.imperfections)
        return linear.fidelity(self._counts), linear.error(self._predicted)


def _joined(blocks: list[Shots]) -> Shots:
    return Shots(
        np.concatenate([block.settings for block in blocks]),
        np.concatenate([block.readouts for block in blocks]),
        None if blocks[0].heralded is None else np.concatenate([block.used for block in blocks]),
        [np.concatenate(parts) for parts in zip(*(x.references for x in blocks), strict=True)],
    )
