"""Evenly spaced times, on which an emulator steps, and interpolation between them and a record's own times."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

NODES = 8  # of an interpolating polynomial, which then errs by 1e-5 at ten snapshots per period
ON_TIME = 1e-4  # in steps; times that were stored in single precision are off by less
_GAP = 1.5  # in steps; a longer interval has lost a snapshot, which is not made up by interpolation
_MOSTLY = 0.75  # If this share of the times is evenly spaced, the others are strays.


class Lattice(NamedTuple):
    """The even times that span a run. The value at each is a weighted sum of some of the run's snapshots."""

    t: np.ndarray  # (point,)
    is_known: np.ndarray  # (point,): false in a gap
    nodes: np.ndarray  # (point, node): indices of snapshots
    weights: np.ndarray  # (point, node)

    def last(self, count: int) -> "Lattice":
        return Lattice(*(values[-count:] for values in self))

    def compacted(self) -> tuple[np.ndarray, "Lattice"]:
        """Return the snapshots that have any weight, and the lattice that counts among those alone."""
        used = np.unique(self.nodes[self.weights != 0])
        return used, self._replace(nodes=np.searchsorted(used, self.nodes).clip(max=len(used) - 1))

    def sample(self, values: Tensor) -> Tensor:
        """Interpolate values (snapshot, ...) to (point, ...)."""
        nodes, weights = (torch.as_tensor(x, device=values.device) for x in (self.nodes, self.weights))
        used = np.flatnonzero(self.weights.any(0)).tolist()
        return sum(values[nodes[:, i]] * weights[:, i].view(-1, *[1] * (values.ndim - 1)) for i in used)  # type: ignore[return-value]


def usual_step(runs: list[np.ndarray]) -> float:
    """Return the spacing that most snapshots have, or else the mean of the intervals that are no gaps."""
    steps = np.concatenate([np.diff(t) for t in runs])
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    alike = abs(steps - usual) < ON_TIME * usual
    return float(steps[alike if alike.mean() >= _MOSTLY else steps < _GAP * np.median(steps)].mean())


def lattice_of(t: np.ndarray, step: float, most_nodes: int = NODES) -> Lattice:
    """Lay even times back from a run's last snapshot, or from an earlier one if the last are off the others' times."""
    recent = t[-4 * NODES :]
    offsets = (recent[:, None] - recent) / step
    shares = (abs(offsets - offsets.round()) < ON_TIME * (1 + abs(offsets))).mean(1)
    is_even = shares.max() >= _MOSTLY
    end = recent[np.flatnonzero(shares == shares.max())[-1]] if is_even else t[-1]
    count = (end - t[0]) / step
    points = end - step * np.arange(math.floor(count + ON_TIME * (1 + count)), -1, -1)
    after = np.searchsorted(t, points).clip(1, len(t) - 1) if len(t) > 1 else np.zeros(1, int)
    nearest = np.where(abs(t[after] - points) <= abs(points - t[after - 1]), after, after - 1)
    is_hit = abs(t[nearest] - points) < ON_TIME * step * (1 + (end - points) / step) ** 0.5
    width = min(most_nodes, len(t))
    nodes = (after - width // 2).clip(0, len(t) - width)[:, None] + np.arange(width)
    weights = np.where(is_hit[:, None], nodes == nearest[:, None], lagrange((t[nodes] - points[:, None]) / step))
    nodes[is_hit, 0], weights[is_hit] = nearest[is_hit], np.eye(width)[0]
    return Lattice(points, is_hit | (t[after] - t[after - 1] < _GAP * step), nodes, weights)


def lagrange(places: np.ndarray) -> np.ndarray:
    """Return the weights (..., node) that give a polynomial's value at 0 from its values at these places."""
    others = ~np.eye(places.shape[-1], dtype=bool)
    gaps = np.where(others, places[..., None, :] - places[..., :, None], 1.0)
    return np.where(others, places[..., None, :] / gaps, 1.0).prod(-1)
