"""Estimates of the values that a snapshot lacks, by kriging from the nearest points of that same snapshot.

No other snapshot is used, so nothing can leak from those that validate or are held out into those that are fitted.
The matrices are small, so the work is NumPy's, on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from ..tensors import to_numpy
from .grid import Grid

_NEIGHBOURS = (20, 32, 48)  # in one, two and three dimensions; more hardly help, and each costs their square
_TRIALS = 48  # measured values that are hidden and estimated, to choose the covariance
_OVERSHOOT = 1.5  # times the neighbours' largest distance from their mean: more than a resolved peak has
_BATCH = 2**21  # entries of the covariance matrices held at once


def _exponential(distance: np.ndarray) -> np.ndarray:
    return np.exp(-distance)


def _matern(distance: np.ndarray) -> np.ndarray:
    return (1 + distance) * np.exp(-distance)


def _gaussian(distance: np.ndarray) -> np.ndarray:
    return np.exp(-(distance**2))


class _Covariance(NamedTuple):
    shape: Callable[[np.ndarray], np.ndarray]
    width: float  # as a share of the distance to the furthest neighbour
    nuggets: tuple[float, ...]  # the variances of the noise to try, as shares of the field's


class _Trial(NamedTuple):
    covariance: _Covariance
    error: float  # RMS
    gain: float  # RMS, as `_estimates` gives it


# From fronts and noise to fields as smooth as a spectral solver's. The first never overshoots much.
_COVARIANCES = (
    _Covariance(_exponential, 1.0, (1e-6, 1.0)),
    _Covariance(_matern, 0.5, (1e-8, 1e-3, 3e-2)),
    _Covariance(_gaussian, 0.2, (1e-8, 1e-3)),
    _Covariance(_gaussian, 0.35, (1e-12, 1e-7, 1e-3)),
    _Covariance(_gaussian, 0.7, (1e-12, 1e-7, 1e-4, 1e-2)),
    _Covariance(_gaussian, 1.5, (1e-12, 1e-7, 1e-4)),
)


@dataclass(frozen=True)
class Kriging:
    points: np.ndarray  # (point, axis): from 0, in units of each axis's mean spacing
    periods: np.ndarray  # (axis,): in those units, and 0 for a bounded axis
    inside: np.ndarray  # (point,): False on the grid's mask

    @classmethod
    def on(cls, grid: Grid) -> Self:
        inside = np.ones(grid.shape, bool) if grid.mask is None else ~to_numpy(grid.mask)
        if grid.positions is not None:
            return cls(to_numpy(grid.positions), np.zeros(grid.positions.shape[1]), inside)
        x = [to_numpy(points) for points in grid.x]
        spacing = np.array([np.ptp(points) / (len(points) - 1) for points in x])
        mesh = np.stack(np.meshgrid(*(points - points.min() for points in x), indexing="ij"), -1)
        periods = np.array([length or 0.0 for length in grid.length])
        return cls(mesh.reshape(-1, len(x)) / spacing, periods / spacing, inside.ravel())

    def filled(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a copy of fields (..., *space) without NaN outside the mask, and each one's RMS error in trials."""
        fields = u.reshape(-1, len(self.points)).copy()
        errors = np.array([self._fill(field) for field in fields])
        return fields.reshape(u.shape), errors

    def _fill(self, field: np.ndarray) -> float:
        """Fill one field in place. The error is NaN if there were no trials."""
        absent = np.isnan(field)
        gaps, known = np.flatnonzero(absent & self.inside), np.flatnonzero(~absent & self.inside)
        if not len(gaps) or not len(known):
            return np.nan
        tree, values = KDTree(self.points[known], boxsize=self.periods), field[known]
        count = min(_NEIGHBOURS[len(self.periods) - 1], len(known))
        distances, neighbours = tree.query(self.points[gaps], range(1, count + 1))
        trials = self._trials(tree, values, count, distances[:, 0])
        best, plain = min(trials, key=lambda trial: trial.error), trials[0]
        for part in np.array_split(np.arange(len(gaps)), len(gaps) * count**2 // _BATCH + 1):
            near, places = values[neighbours[part]], gaps[part]
            around = self._distances(tree.data[neighbours[part]], self.points[places])
            (field[places],), (gains,) = _estimates(best.covariance, around, near)
            # Past an end or across a wide hole, a smooth covariance amplifies errors more than it did in the trials.
            wild = best.error * gains > plain.error * best.gain
            offsets = np.column_stack([field[places], near]) - near.mean(1, keepdims=True)
            wild |= abs(offsets[:, 0]) > _OVERSHOOT * abs(offsets[:, 1:]).max(1)
            field[places[wild]] = _estimates(plain.covariance, around[wild], near[wild])[0][0]
        return best.error

    def _trials(self, tree: KDTree, values: np.ndarray, count: int, depths: np.ndarray) -> list[_Trial]:
        """Try each covariance on measured values. Round each, a hole is hidden that is as deep as a true gap."""
        # Trials gather where the field is rough, or they could all miss a narrow pulse, and count for less there.
        roughness = np.abs(np.roll(values, 1) - 2 * values + np.roll(values, -1))
        density = roughness + (roughness.mean() or 1.0)
        quantiles = (np.arange(_TRIALS) + 0.5) / _TRIALS
        trials, repeats = np.unique(np.searchsorted(density.cumsum(), quantiles * density.sum()), return_counts=True)
        radii = 0.99 * np.resize(depths[:: max(1, len(depths) // len(trials))], len(trials))
        hidden = tree.query_ball_point(tree.data[trials], radii, return_length=True).clip(max=len(values) // 2)
        count = min(count, len(values) - hidden.max())
        near = tree.query(tree.data[trials], range(1, count + hidden.max() + 1))[1]
        near = np.take_along_axis(near, hidden[:, None] + np.arange(count), 1)
        distances, weights = self._distances(tree.data[near], tree.data[trials]), repeats / density[trials]
        found: list[_Trial] = []
        for covariance in _COVARIANCES:
            estimates, gains = _estimates(covariance, distances, values[near])
            errors, gains = np.sqrt(np.average([abs(estimates - values[trials]) ** 2, gains**2], 2, weights))
            tried = (covariance._replace(nuggets=(nugget,)) for nugget in covariance.nuggets)
            found += map(_Trial, tried, errors, gains)
        return found

    def _distances(self, neighbours: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return those (target, neighbour, 1 + neighbour) to the target and to each other, over the largest."""
        offsets = neighbours - targets[:, None]
        offsets -= self.periods * np.round(offsets / np.where(self.periods > 0, self.periods, np.inf))
        offsets /= np.linalg.norm(offsets, axis=2).max(1)[:, None, None] + 1e-300
        others = np.pad(offsets, ((0, 0), (1, 0), (0, 0)))
        return np.sqrt(sum((offsets[:, :, None, i] - others[:, None, :, i]) ** 2 for i in range(offsets.shape[2])))


def _estimates(covariance: _Covariance, distances: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return estimates (nugget, target) from the neighbours' values, and the gain of noise in their errors."""
    matrices, mean = covariance.shape(distances / covariance.width), values.mean(1, keepdims=True)
    noise = np.multiply.outer(covariance.nuggets, np.eye(values.shape[1]))[:, None]
    weights = np.linalg.solve(matrices[..., 1:] + noise, matrices[None, ..., :1])[..., 0]
    return mean[:, 0] + (weights * (values - mean)).sum(-1), np.sqrt(1 + np.square(weights).sum(-1))
