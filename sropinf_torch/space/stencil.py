"""The values of fields at given positions, from the grid points around each."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..errors import InputError
from ..tensors import Array, as_tensor, by_blocks
from .axes import Axis, PeriodicAxis, SpectralAxis
from .grid import Grid
from .symmetry import AXES

# The points of a polynomial along one axis. Twelve even ones miss a wave of eight cells by 2e-6, and one of four by
# 0.4%. Uneven points and ends make a high degree swing, and beside a mask only a line keeps its weights positive.
_EVEN, _UNEVEN, _MASKED = 12, 4, 2
_ON_A_POINT = 1e-4  # of a cell, which allows for positions that were rounded


@dataclass(frozen=True)
class Stencil:
    """Local polynomial interpolation, whose cost does not depend on the size of the grid.

    Attributes:
        positions: (..., point, axis).
        index: (..., point, node): the grid points that each value is taken from, counted in C order.
        weights: (..., point, node).
    """

    grid: Grid
    positions: Tensor
    index: Tensor
    weights: Tensor

    @classmethod
    def checked(cls, grid: Grid, positions: Array) -> Self:
        """Make the stencil of users' positions (point, axis), or (point,) on a line. They must lie in the domain."""
        positions, count = as_tensor(positions, "at", grid.device), coordinate_count(grid)
        positions = positions.reshape(-1, 1) if count == 1 and positions.ndim < 2 else torch.atleast_2d(positions)
        if positions.shape[1:] != (count,) or not len(positions) or not bool(positions.isfinite().all()):
            raise InputError(
                f"each position needs {count} finite coordinate(s), but at has shape {tuple(positions.shape)} or holds "
                f"NaN; give it as (point, {count})"
            )
        if grid.positions is not None:
            return cls(grid, positions, *_among_points(grid.positions, positions))
        for name, axis, places in zip(AXES, grid.axes, positions.T, strict=False):
            _check_inside(name, axis, places)
        stencil = cls.of(grid, positions)
        if bool((hidden := ~stencil.weights.isfinite().all(1)).any()):
            raise InputError(
                f"the position {_in_words(positions[hidden][0])} lies among masked points, where the model has no "
                "values; leave it out",
                code="outside",
            )
        return stencil

    @classmethod
    def of(cls, grid: Grid, positions: Tensor) -> Self:
        """Make the stencil of positions (..., point, axis), which wrap around a periodic axis."""
        weights = torch.ones_like(positions[..., :1])
        index = torch.zeros_like(weights, dtype=torch.long)
        for axis, places in zip(grid.axes, positions.unbind(-1), strict=True):
            nodes, shares = _along(axis, places, _width(grid, axis))
            index = (index[..., None] * len(axis.x) + nodes[..., None, :]).flatten(-2)
            weights = (weights[..., None] * shares[..., None, :]).flatten(-2)
        if grid.mask is not None:
            weights = weights.masked_fill(grid.mask.flatten()[index], 0.0)
            total = weights.sum(-1, keepdim=True)
            weights = weights / total.masked_fill(total < _ON_A_POINT, torch.nan)
            index = torch.where(weights == 0, index.gather(-1, weights.argmax(-1, keepdim=True)), index)
        return cls(grid, positions, index, weights)

    def __call__(self, u: Tensor) -> Tensor:
        """Map fields (..., *space) to their values (..., point)."""
        return (u.flatten(-len(self.grid.shape))[..., self.index] * self.weights).sum(-1)

    def __getitem__(self, points: Tensor) -> "Stencil":
        return Stencil(self.grid, self.positions[points], self.index[points], self.weights[points])


def coordinate_count(grid: Grid) -> int:
    return len(grid.shape) if grid.positions is None else grid.positions.shape[1]


def grid_positions(grid: Grid) -> Tensor:
    """Return the coordinates (point, axis) of all points, in C order."""
    return torch.cartesian_prod(*grid.x).reshape(-1, len(grid.shape)) if grid.positions is None else grid.positions


def node_count(grid: Grid) -> int:
    """Return the number of grid points that a value between them is taken from."""
    return torch.Size([_width(grid, axis) for axis in grid.axes]).numel()


def _width(grid: Grid, axis: Axis) -> int:
    if isinstance(axis, SpectralAxis):
        return _EVEN
    return min(len(axis.x), _UNEVEN if grid.mask is None else _MASKED)


def _along(axis: Axis, places: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Return the nodes around each place on one axis, and their Lagrange weights, both as (..., node)."""
    sign, size = torch.sign(axis.x[-1] - axis.x[0]), len(axis.x)
    x, places = sign * (axis.x - axis.x[0]), sign * (places - axis.x[0])
    period = axis.length if isinstance(axis, PeriodicAxis) else 0.0
    places = places.remainder(period) if period else places
    first = torch.searchsorted(x, places.detach().contiguous(), right=True) - width // 2
    nodes = (first if period else first.clamp(0, size - width))[..., None] + torch.arange(width, device=x.device)
    away = places[..., None] - x[nodes % size] - period * nodes.div(size, rounding_mode="floor").to(x.dtype)
    distance, nearest = away.abs().min(-1, keepdim=True)
    if not away.requires_grad and bool((distance <= _ON_A_POINT * x.diff().min()).all()):
        return nodes.gather(-1, nearest) % size, torch.ones_like(distance)
    own = torch.eye(width, dtype=torch.bool, device=x.device)
    gaps = (away[..., None, :] - away[..., None]).masked_fill(own, 1.0)
    return nodes % size, (away[..., None, :] / gaps).masked_fill(own, 1.0).prod(-1)


def _among_points(points: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a plane through the listed points nearest to each position, in which the closest count most."""
    count = min(len(points), 3 * points.shape[1])

    def nearest(some: Tensor) -> Tensor:
        return (some[:, None] - points).square().sum(-1).topk(count, largest=False).indices

    index = by_blocks(nearest, positions.detach(), width=points.numel())
    around = points[index]
    reach = (around - around[:, :1]).norm(dim=-1).amax(1)[:, None, None]
    offsets = (around - positions[:, None]) / reach
    distance = offsets.norm(dim=-1)
    if bool((far := distance[:, 0] > 1).any()):
        raise InputError(
            f"the position {_in_words(positions[far][0])} lies outside the model's points, of which the nearest is "
            f"{_in_words(around[far][0, 0])}; check its unit, or leave it out",
            code="outside",
        )
    if bool((distance[:, 0] <= _ON_A_POINT).all()):
        return index[:, :1], torch.ones_like(distance[:, :1])
    closeness = 1 / (distance + _ON_A_POINT)
    centre = (closeness[..., None] ** 2 * offsets).sum(1, keepdim=True) / closeness.square().sum(1)[:, None, None]
    # About their weighted centre the fit splits into a mean and a slope, so points in one line do no harm.
    slope = torch.linalg.pinv(closeness[..., None] * (offsets - centre), rtol=1e-8) * closeness[:, None]
    return index, closeness.square() / closeness.square().sum(1, keepdim=True) - (centre @ slope)[:, 0]


def _check_inside(name: str, axis: Axis, places: Tensor) -> None:
    low, high = float(axis.x.min()), float(axis.x.max())
    slack = _ON_A_POINT * (high - low) / len(axis.x)
    if isinstance(axis, PeriodicAxis):  # Points may be the centres of cells, so the domain may start before the first.
        below, high = low + axis.length - high, low + axis.length
    else:
        below = 0.0
    if bool((outside := (places < low - below - slack) | (places > high + slack)).any()):
        wrap = ", or wrap it into that period" * isinstance(axis, PeriodicAxis)
        raise InputError(
            f"the position {name} = {float(places[outside][0]):g} lies outside the model's domain, {low:g} to "
            f"{high:g}; check its unit{wrap}",
            code="outside",
        )


def _in_words(position: Tensor) -> str:
    return f"({', '.join(f'{value:g}' for value in position.tolist())})"
