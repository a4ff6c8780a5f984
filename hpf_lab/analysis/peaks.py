"""The readout's four peaks in the IQ plane: how pure the references were, and whether they moved.

Pulses alone cannot tell a warm qubit from a poor readout: both shrink every contrast. The shape of
the peaks can. A window's mean has Gaussian noise, so a state that stays put gives a Gaussian peak.
A qubit that jumps during the readout fills the stretch between two peaks evenly. Only a qubit that
was in the wrong state from the start adds a peak at the other level.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from ..model.operators import Floats

RUNGS = ((0, 1), (0, 2), (1, 3), (2, 3))
"""Each basis state with a qubit in |0>, and the state in which that qubit is excited."""

_MOST_TO_FIT = 4000
_MOST_ITERATIONS = 40
_ONE_WRONG = np.array([[0.9, 0.1], [0.1, 0.9]])
"""At first, the chance of each state of a qubit that was meant to be in |0>, or in |1>."""
_GRID_POINTS = 160
_DECAYS = 0.1
"""The share of an excited qubit's readouts during which it may decay."""
_STRAYS = np.array([1.0, 0.3, 0.15])
"""Beside one that jumps up, so many may jump to a third level, and so many start in it."""
_FEWEST_JUMPS, _MOST_JUMPS = 0.002, 0.02
_MOST_LEAKED = 0.005
_THIRD_LEVEL_COUNTS_AS = 0.8
"""A share l in a third level takes l F from F, and an excited share p takes 2p (F − 1/4)."""
_ERRORS_TO_SHIFT = 5
_WIDTHS_TO_SHIFT = 4.5


def _normal(x: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * x**2) / math.sqrt(math.tau))


def _stretch(x: Floats, end: float) -> Floats:
    """The density of readouts whose level lies anywhere from 0 to ``end``."""
    return np.asarray((ndtr(x) - ndtr(x - end)) / end) if abs(end) > 1e-3 else _normal(x)


@dataclass(frozen=True, eq=False)
class Witness:
    """A function of a readout, with the mean 0 for one pure state and about 1 for the next one up.

    Attributes:
        origin: The lower state's level.
        axis: Times a readout less ``origin``, this is its place on ``grid``.
        grid: In widths of the lower state's peak.
        values: The function on ``grid``.
        variances: Of one readout of the lower state, and of the upper one.
        leftovers: How far each kind of jump that is allowed for would move the mean from 0.
    """

    origin: Floats
    axis: Floats
    grid: Floats
    values: Floats
    variances: tuple[float, float]
    leftovers: Floats

    def __call__(self, readouts: Floats) -> Floats:
        return np.asarray(np.interp((readouts - self.origin) @ self.axis, self.grid, self.values))


@dataclass(frozen=True, eq=False)
class Peaks:
    """Gaussian peaks, fitted so that references in the wrong state hardly move them.

    Attributes:
        levels: Of the basis states, shaped (4, channels).
        noises: The covariance of each, shaped (4, channels, channels).
    """

    levels: Floats
    noises: Floats

    @classmethod
    def fitted_to(cls, references: list[Floats]) -> Self:
        """From ``references``: each basis state's readouts, shaped (shots, channels)."""
        some = [np.asarray(x[:: math.ceil(len(x) / _MOST_TO_FIT)], float) for x in references]
        within = np.mean([np.atleast_2d(np.cov(x, rowvar=False)) for x in some], axis=0)
        means = np.array([x.mean(axis=0) for x in some])
        between = np.atleast_2d(np.cov(means, rowvar=False))
        best = cls._climbed(some, np.array([np.median(x, axis=0) for x in some]), within / 2)
        # In very warm references the right peak is not the highest. Their means still keep order.
        if np.trace(within) > np.trace(between) / 2:
            centre = means.mean(axis=0)
            others = (
                cls._climbed(some, centre + (means - centre) * x, within / 4) for x in (1.6, 3)
            )
            best = max(best, *others, key=lambda fit: fit[1])
        return best[0]

    @classmethod
    def _climbed(
        cls, references: list[Floats], levels: Floats, noise: Floats
    ) -> tuple[Self, float]:
        """The best peaks near a first guess, and their log-likelihood for each readout."""
        points, lengths = np.vstack(references), list(map(len, references))
        weights, starts = np.kron(_ONE_WRONG, _ONE_WRONG), np.cumsum([0, *lengths[:-1]])
        # The ridge admits a channel that is silent, or that repeats another.
        ridge = np.eye(points.shape[1]) * (1e-7 * points.var(axis=0).sum() or 1.0)
        peaks = cls(levels, (noise + ridge)[None])
        for _ in range(_MOST_ITERATIONS):
            shares = np.repeat(weights, lengths, axis=0) * peaks._densities(points)
            shares /= shares.sum(axis=1, keepdims=True)
            weights = np.add.reduceat(shares, starts) + 0.1
            weights /= weights.sum(axis=1, keepdims=True)
            portions = shares / shares.sum(axis=0)
            levels = portions.T @ points
            spreads = points - levels[:, None]
            noises = (spreads * portions.T[..., None]).swapaxes(1, 2) @ spreads + ridge
            before, peaks = peaks, cls(levels, noises)
            if np.isclose(np.linalg.det(peaks.noise), np.linalg.det(before.noise), 2e-3, 0):
                break
        # At the maximum, the squares about the levels add up to a constant.
        fit = np.mean(np.sum(shares * np.log(np.repeat(weights, lengths, axis=0) / shares), axis=1))
        return peaks, float(fit - np.linalg.slogdet(peaks.noise)[1] / 2)

    @property
    def noise(self) -> Floats:
        """The mean covariance of a peak."""
        return np.asarray(self.noises.mean(axis=0))

    def _densities(self, readouts: Floats) -> Floats:
        """Of each peak at ``readouts``, up to a factor for each readout: (shots, 4)."""
        centre = self.levels.mean(axis=0)
        slopes = np.linalg.solve(self.noise, (self.levels - centre).T).T
        intercepts = np.sum(slopes * (self.levels + centre), axis=1) / 2
        logarithms = slopes @ readouts.T - intercepts[:, None]
        return np.asarray(np.exp(np.maximum(logarithms - logarithms.max(axis=0), -50)).T)

    def witnesses(self, references: list[Floats]) -> tuple[Witness, ...]:
        """A `Witness` for each of `RUNGS`, from each basis state's ``references``.

        Telling jumps from excited qubits costs precision. Both put readouts near the next level
        up, so jumps are allowed for only as far as such readouts were seen.
        """
        seen = np.reshape(
            [
                self._witness(a, b, len(references[a]), _FEWEST_JUMPS, 0)(references[a]).mean()
                for a, b in RUNGS
            ],
            (2, 2),
        ).max(axis=1)
        jumps = np.clip(1.5 * seen, _FEWEST_JUMPS, _MOST_JUMPS)
        leaked = float(np.clip(seen[1], 0, _MOST_LEAKED))
        return tuple(
            self._witness(a, b, len(references[a]), jumps[min(a, 1)], leaked * min(a, 1))
            for a, b in RUNGS
        )

    def _witness(self, lower: int, upper: int, shots: int, jumps: float, leaked: float) -> Witness:
        """The one with the least error from so many ``shots``, of which a share ``jumps`` up.

        It is blind to the level and the width of the lower peak. It is blind to jumps as far as the
        peaks are sharp enough for that, and says how much of them is left. A share ``leaked`` by
        the π pulse reads like the upper state, so all of that is left.
        """
        origin = self.levels[lower]
        axis = np.linalg.solve(self.noise, self.levels[upper] - origin)
        axis /= math.sqrt(axis @ self.noises[lower] @ axis) or 1.0
        places = (self.levels - origin) @ axis
        distance = float(np.clip(places[upper], 0.3, 12.0))
        # Peaks that are further apart are taken to be wider than they are, so that the grid fits.
        axis, places = (x * distance / max(places[upper], distance) for x in (axis, places))
        x = np.linspace(-4.5, 2 * distance + 3, _GRID_POINTS)
        own, other = _normal(x), _normal(x - distance)
        # The other qubit's jump: up from |00>, and else down.
        sideways = _stretch(x, places[3 - upper])
        shapes = [
            _stretch(x, distance) + (lower == 0) * sideways,
            _stretch(x, 2 * distance),
            _normal(x - 2 * distance),
            (lower != 0) * sideways,
        ]
        step, sizes = x[1] - x[0], np.append(jumps * _STRAYS, _DECAYS)
        allowed = sizes[:, None] * np.array(shapes) * step
        others = sum(_normal(x - place) for place in np.delete(places, lower))
        density = (own + jumps * (others + _stretch(x, 2 * distance)) + 1e-5) * step + allowed.sum(
            0
        )

        # Least squares with four conditions, in which each allowance is a soft one more.
        rows = np.vstack([np.array([other, own, x * own, (x**2 - 1) * own]) * step, allowed])
        softness = np.diag([0.0] * 4 + [1.0] * len(allowed)) / shots
        goals = np.concatenate([[1.0, 0, 0, 0], sizes * [0, 0, _THIRD_LEVEL_COUNTS_AS, 0]])
        values = np.linalg.solve((rows / density) @ rows.T + softness, goals) @ rows / density
        variances = float(values**2 @ density), float(values**2 @ other * step - 1)
        leftovers = np.append((rows @ values - goals)[4:], leaked)
        return Witness(origin, axis, x, values, variances, leftovers)

    def _offset(self, readouts: Floats) -> tuple[Floats, Floats]:
        """How far any mixture of the peaks must move to match ``readouts``, and the covariance."""
        channels, precision = readouts.shape[1], np.linalg.inv(self.noise)
        offset, weights = np.zeros(channels), np.full(4, 0.25)
        # A stride could fall in step with the settings.
        some = readouts[np.random.default_rng(0).integers(len(readouts), size=_MOST_TO_FIT)]
        for _ in range(6):
            shares = weights * self._densities(some - offset)
            weights = (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0)
            offset = some.mean(axis=0) - weights @ self.levels
        # Newton's method ends that crawl, and gives the error with the weights left open.
        for points in (some, some, readouts):
            ratios = self._densities(points - offset)
            ratios /= (ratios @ weights)[:, None]
            pulls = (points - offset - ratios @ (weights[:, None] * self.levels)) @ precision
            scores = np.hstack([pulls, ratios[:, 1:] - ratios[:, :1]])
            damping = np.diag([0.0] * channels + [16.0] * 3)
            covariance = np.linalg.inv(scores.T @ scores + damping)
            move, gained = np.split(covariance @ scores.sum(axis=0), [channels])
            offset = offset + move
            weights = np.maximum(weights + np.append(-gained.sum(), gained), weights / 4)
            weights /= weights.sum()
        return offset, covariance[:channels, :channels]

    def shift(self, readouts: Floats, references: Floats) -> Floats:
        """How far the peaks of ``readouts`` lie from those of ``references``, or 0 if none shows.

        A receiver that is AC-coupled remembers the protocol's tone, which the references lack.
        Peaks that overlap much cannot tell a shift from a change of their weights.
        """
        span = self.levels[3] - self.levels[0]
        if span @ np.linalg.solve(self.noise, span) < _WIDTHS_TO_SHIFT**2:
            return np.zeros(len(span))
        try:
            (there, first), (here, second) = self._offset(readouts), self._offset(references)
            size = (there - here) @ np.linalg.solve(first + second, there - here)
        except np.linalg.LinAlgError:
            # A channel that is silent shows no shift.
            return np.zeros(len(span))
        return np.asarray((there - here) * (size > _ERRORS_TO_SHIFT**2))
