"""The ensemble transform Kalman filter's update, for the whole field at once or patch by patch."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..model.base import Model
from ..space.grid import Grid
from ..space.stencil import grid_positions
from ..tensors import block_rows
from .climate import anomalies

_MOST_PATCHES = 256
_SPACING = 0.25  # of the taper's radius: no point lies farther than this from a patch's centre
_BISECTIONS = 20


@dataclass(frozen=True)
class Transform:
    """One update in the space of the members, for each patch. The new anomalies are `root` times the old ones.

    With S the members' predicted readings less their mean, over the noise and the root of N - 1, and d the readings
    less that mean, over the noise: root = (I + S S^T)^(-1/2) and weights = (I + S S^T)^(-1) S d.
    """

    root: Tensor  # (patch, member, member)
    weights: Tensor  # (patch, member)

    @classmethod
    def of(cls, s: Tensor, d: Tensor) -> Self:
        """`s` is (patch, member, reading), and `d` is (patch, reading)."""
        if s.shape[2] < s.shape[1]:
            vectors, sizes, _ = torch.linalg.svd(s, full_matrices=False)
            squares = sizes.square()
        else:
            squares, vectors = torch.linalg.eigh(s @ s.mT)
        shrink = (1 + squares.clamp(min=0)).rsqrt()[:, None]
        root = (vectors * (shrink - 1)) @ vectors.mT
        root.diagonal(0, 1, 2).add_(1)
        return cls(root, (vectors * shrink.square() @ (vectors.mT @ (s @ d[..., None])))[..., 0])

    def changes(self) -> Tensor:
        """Return the matrices (patch, member, member) that map the anomalies to each member's change."""
        matrices = self.root + self.weights[:, None] / math.sqrt(self.root.shape[1] - 1)
        matrices.diagonal(0, 1, 2).sub_(1)
        return matrices


class Patches:
    """Overlapping parts of the grid, each of which heeds only the readings near its centre. Their updates are blended.

    Args:
        share: the part of the domain that one patch should heed.
    """

    def __init__(self, grid: Grid, share: float) -> None:
        self._grid, points = grid, grid_positions(grid)
        spans = points.amax(0) - points.amin(0)
        # Axes may differ in their units, so distances count cells.
        self._cell = spans / (spans.new_tensor(grid.shape) - 1) if grid.positions is None else torch.ones_like(spans)
        distances = self._distances(points[len(points) // 2, None], points)
        self._radius = _radius_for(share, distances[0])
        centres = [len(points) // 2]
        while float(distances.max()) > _SPACING * self._radius and len(centres) < _MOST_PATCHES:
            centres.append(int(distances.argmax()))
            distances = torch.minimum(distances, self._distances(points[centres[-1], None], points))
        reach = max(2 * float(distances.max()), _SPACING * self._radius)
        self._centres, self.overlap = points[centres], share * len(centres)
        self._radius = max(self._radius, 2 * reach)
        windows = _taper(self._distances(self._centres, points) / reach)
        self._windows, self._points = _largest(windows / windows.sum(0))
        self._positions, self._tapers = points[:0], list[tuple[Tensor, Tensor]]()

    def transform(self, s: Tensor, d: Tensor, positions: Tensor) -> Transform:
        """Update each patch with its own readings. `s` is (member, reading), and `d` is (reading,)."""
        if not torch.equal(positions, self._positions):  # Most sensors stay where they are.
            blocks = self._centres.split(block_rows(len(d), s.device))
            tapers = (_taper(self._distances(centres, positions) / self._radius) for centres in blocks)
            self._positions, self._tapers = positions, [_largest(taper.sqrt()) for taper in tapers]
        parts = [Transform.of(s.T[near].mT * taper[:, None], d[near] * taper) for taper, near in self._tapers]
        return Transform(torch.cat([part.root for part in parts]), torch.cat([part.weights for part in parts]))

    def updated(self, model: Model, y: Tensor, changes: Tensor) -> Tensor:
        """Apply each patch's `changes` to its part of the states (..., member, state)."""
        layers = model.as_layers(anomalies(y))
        assert layers is not None
        flat = layers.flatten(-len(self._grid.shape))
        total, size = torch.zeros_like(flat), block_rows(flat[..., 0].numel() * self._points.shape[1], y.device)
        for points, windows, matrices in zip(
            *(x.split(size) for x in (self._points, self._windows, changes)), strict=True
        ):
            local = torch.einsum("pij,...jlpk->...ilpk", matrices, flat[..., points] * windows)
            total.index_add_(-1, points.flatten(), local.flatten(-2))
        return y + model.from_layers(total.reshape(layers.shape))

    def _distances(self, centres: Tensor, positions: Tensor) -> Tensor:
        squares = centres.new_zeros(len(centres), len(positions))
        for axis, cell in enumerate(self._cell):
            gaps = centres[:, None, axis] - positions[:, axis]
            if period := self._grid.length[axis if self._grid.positions is None else 0]:
                gaps = (gaps + period / 2).remainder(period) - period / 2
            squares += (gaps / cell).square()
        return squares.sqrt()


def _taper(distance: Tensor) -> Tensor:
    """Wendland's function, which falls smoothly from 1 to 0 at a distance of 1."""
    return (1 - distance).clamp(min=0) ** 4 * (1 + 4 * distance)


def _radius_for(share: float, distances: Tensor) -> float:
    """Return the radius at which the taper's mean over points at these distances is `share`."""
    low, high = 0.0, 20 * float(distances.max())
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if float(_taper(distances / middle).mean()) < share else (low, middle)
    return high


def _largest(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's weights above zero, padded with zeros, and their columns."""
    return weights.topk(max(int((weights > 0).sum(1).max()), 1), sorted=False)
