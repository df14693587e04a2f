"""A grid of up to three axes, with the three operations the method needs."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..errors import InputError
from ..limits import MAX_SPLINE_POINTS, check_size
from ..tensors import CPU, Array, Device, as_tensor, moved, positive, whole
from .axes import Axis, PeriodicAxis, SpectralAxis, SplineAxis
from .fields import arranged

Length: TypeAlias = float | Sequence[float | None] | None

_EVEN = 1e-4  # points this close to even ones, in cells, are even ones after rounding


class Grid:
    """Points in one, two or three dimensions. Each axis is periodic or bounded.

    Args:
        points: the number of points, or one per axis.
        length: the period, or one per axis, with None for a bounded axis.
        x: the coordinates, or a vector per axis (None for even points from 0). A periodic axis leaves out
            its end point.
        weights: a bounded axis's quadrature weights (default: trapezoid), or an entry per axis, with None for a
            periodic one.
        spline: shift and differentiate with cubic splines. Uneven points always do.
        mask: True on the points that have no values. They get no weight, and every axis becomes bounded,
            since a shift would move them.
        positions: (point, 2 or 3), the coordinates of points that form no grid, as a mesh's do. They make one
            bounded axis, with equal weights by default, along which nothing is shifted.

    Attributes:
        shape: the number of points along each axis.
        length: each axis's period in the units of its coordinates, or None for a bounded one.
        weights: (*space), each point's weight in a mean over the domain.
        mask: (*space), True on the points that have no values, or None.
        positions: (point, 2 or 3) for a list of points, or None.

    Example:
        channel = sr.Grid((64, 33), (2 * np.pi, None), x=(None, np.linspace(-1, 1, 33)))
    """

    def __init__(
        self,
        points: int | Sequence[int],
        length: Length,
        *,
        x: Array = None,
        weights: Array = None,
        spline: bool = False,
        mask: Array = None,
        positions: Array = None,
        device: Device = CPU,
    ) -> None:
        points = whole(points, "points", 2) if isinstance(points, str) else points
        lengths = lengths_of([None] * len(points) if length is None and isinstance(points, Sequence) else length)
        count = len(lengths)
        sizes = tuple(points) if isinstance(points, Sequence) else (points,) * count
        if len(sizes) != count:
            raise InputError(f"points has {len(sizes)} entries and length has {count}; give one per axis")
        self.shape = tuple(whole(size, "the number of points on an axis", 2) for size in sizes)
        check_size(self.shape, "the grid", "use fewer points")
        self.spline = bool(spline)
        self.device = torch.device(device)
        self.positions = _checked_positions(positions, self.shape, lengths, self.device)
        if self.positions is not None and _per_axis(weights, "weights", 1)[0] is None:
            weights = torch.ones_like(self.positions[:, 0])
        parts = zip(self.shape, lengths, _per_axis(x, "x", count), _per_axis(weights, "weights", count), strict=True)
        self.axes = [_make_axis(*part, self.spline, self.device) for part in parts]
        self.mask = _checked_mask(mask, self.shape, self.device)
        if self.mask is not None:
            lengths, self.axes = (None,) * count, [Axis(axis.x, axis.weights) for axis in self.axes]
        self.length = lengths
        self.weights = self.axes[0].weights
        for axis in self.axes[1:]:
            self.weights = self.weights[..., None] * axis.weights
        if self.mask is not None:
            self.weights = self.weights * ~self.mask / self.weights[~self.mask].sum()

    @property
    def x(self) -> tuple[Tensor, ...]:
        """Each axis's coordinates."""
        return tuple(axis.x for axis in self.axes)

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths of the periodic axes."""
        return tuple(axis.length for _, axis in periodic_axes(self))

    def inner(self, u: Array, v: Array) -> Tensor:
        """Return the mean of conj(u) v over the trailing space dimensions, without the masked points.

        Example:
            mean_square = data.grid.inner(data.u, data.u)  # (trajectory, time)
        """
        u, v = self._field(u), self._field(v)
        if self.mask is not None:
            u, v = u.masked_fill(self.mask, 0), v.masked_fill(self.mask, 0)
        return (u.conj() * v * self.weights).sum(tuple(range(-len(self.shape), 0)))

    def shift(self, u: Array, amount: Array) -> Tensor:
        """Return u(x - amount) for fields (..., *space), with `amount` in the units of the coordinates.

        The dimensions of `amount` match the leading ones of `u`. With several periodic axes it has a further,
        last dimension, with an entry for each.

        Example:
            moved = data.grid.shift(u0, 0.3)
        """
        self._require_periodic("shift")
        u, amount = self._field(u), as_tensor(amount, "amount", self.device)
        if (count := len(periodic_axes(self))) == 1:
            amount = amount[..., None]
        elif amount.shape[-1:] != (count,):
            raise InputError(
                f"amount needs a last dimension of {count}, one per periodic axis, but is {tuple(amount.shape)}"
            )
        return shifted(self, u, amount)

    def derivative(self, u: Array, axis: int = 0) -> Tensor:
        """Differentiate fields (..., *space) along a periodic axis; `axis` counts the periodic ones.

        Example:
            slope = data.grid.derivative(u0)
        """
        self._require_periodic("derivative")
        u = self._field(u)
        if u.is_complex():
            return torch.complex(self.derivative(u.real, axis), self.derivative(u.imag, axis))
        dim, along = periodic_axes(self)[axis]
        return along.derivative(u.movedim(dim, -1)).movedim(-1, dim)

    def _require_periodic(self, operation: str) -> None:
        if not periodic_axes(self):
            raise InputError(f"{operation} needs a periodic axis, but {self} has none; give a period, and no mask")

    def to(self, device: Device) -> "Grid":
        """Return the same grid with its tensors on `device`."""
        grid = moved(self, device)
        grid.device, grid.axes = grid.weights.device, [moved(axis, device) for axis in self.axes]
        return grid

    def _field(self, u: Array) -> Tensor:
        u = as_tensor(arranged(u, "u", self), "u", self.device, allow_complex=True)
        if tuple(u.shape[-len(self.shape) :]) != self.shape:
            raise InputError(f"a field on this grid must end in shape {self.shape}, but is {tuple(u.shape)}")
        return u

    def __repr__(self) -> str:
        masked = "" if self.mask is None else f", masked={int(self.mask.sum())}"
        listed = "" if self.positions is None else f", positions={tuple(self.positions.shape)}"
        return f"Grid(points={self.shape}, length={self.length}{masked}{listed})"


def bounded_weights(grid: Grid) -> list[Tensor | None]:
    """Return each axis's own quadrature weights, whatever the mask, and None for a periodic one."""
    return [None if isinstance(axis, PeriodicAxis) else axis.weights for axis in grid.axes]


def with_mask(grid: Grid, mask: Array) -> Grid:
    return Grid(grid.shape, **grid_arguments(grid) | {"mask": mask}, device=grid.device)


def lengths_of(length: Length) -> tuple[float | None, ...]:
    """Return one checked period per axis, and None for a bounded one."""
    several = isinstance(length, list | tuple) or getattr(length, "ndim", 0) > 0
    given: list[Any] = list(length) if several else [length]  # type: ignore[arg-type]
    if not 1 <= len(given) <= 3:
        raise InputError(
            f"length must be the period L, (Lx, Ly) or (Lx, Ly, Lz), with None for a bounded axis; got {length!r}"
        )
    return tuple(None if value is None else positive(value, "length") for value in given)


def _checked_positions(
    positions: Array, shape: tuple[int, ...], lengths: tuple[float | None, ...], device: Device
) -> Tensor | None:
    if positions is None:
        return None
    if lengths != (None,):
        raise InputError("positions are for a list of points; give their number as points, and None as length")
    values = as_tensor(positions, "positions", device).detach()
    if values.shape not in ((*shape, 2), (*shape, 3)) or not bool(values.isfinite().all()):
        raise InputError(
            f"positions must hold 2 or 3 finite coordinates for each of the {shape[0]} points; "
            f"its shape is {tuple(values.shape)}"
        )
    return values


def _checked_mask(mask: Array, shape: tuple[int, ...], device: Device) -> Tensor | None:
    if mask is None:
        return None
    values = as_tensor(mask, "mask", device)
    if values.shape != shape or not bool(((values == 0) | (values == 1)).all()):
        raise InputError(f"mask must hold True or False for each point, in shape {shape}; it is {tuple(values.shape)}")
    if bool(values.all()):
        raise InputError("mask covers every point; make it True only where values are missing")
    return values.bool() if bool(values.any()) else None


def _per_axis(value: Array, name: str, count: int) -> list[Array]:
    if value is None:
        return [None] * count
    if isinstance(value, list | tuple) and len(value) == count:
        return list(value)
    if count == 1:
        return [value]
    raise InputError(f"{name} must have one entry for each of the {count} axes; an entry may be None")


def _make_axis(size: int, length: float | None, x: Array, weights: Array, spline: bool, device: Device) -> Axis:
    steps = torch.arange(size, dtype=torch.float64, device=device)
    if x is None:
        x = steps if length is None else steps * (length / size)
    x = _along_axis(x, "x", size, device)
    gaps = torch.diff(x)
    if length is None:
        if not bool((gaps > 0).all() | (gaps < 0).all()):
            raise InputError("the coordinates of a bounded axis must rise or fall throughout; sort them")
        if weights is None:
            padded = torch.nn.functional.pad(gaps.abs(), (1, 1))
            weights = padded[1:] + padded[:-1]
        weights = _along_axis(weights, "weights", size, device)
        if not bool((weights > 0).all()):
            raise InputError("quadrature weights must be above 0; leave out the points that have none")
        return Axis(x, weights)
    if weights is not None:
        raise InputError("a periodic axis has its own quadrature; pass None as its weights")
    if not bool((gaps > 0).all()):
        raise InputError(f"x must increase, but does not after point {int((gaps <= 0).nonzero()[0])}; sort it")
    if float(x[-1] - x[0]) >= length - 1e-3 * float(gaps.min()):
        raise InputError(
            f"x spans {float(x[-1] - x[0]):g}, which reaches the period {length:g}; "
            "leave out a repeated end point, or correct length"
        )
    even = x[0] + steps * (length / size)
    if not spline and float((x - even).abs().max()) <= _EVEN * length / size:
        return SpectralAxis(even, length)
    if not 3 <= size <= MAX_SPLINE_POINTS:
        raise InputError(f"a spline axis takes 3 to {MAX_SPLINE_POINTS} points, not {size}; resample it evenly")
    return SplineAxis(x, length)


def _along_axis(value: Array, name: str, size: int, device: Device) -> Tensor:
    vector = as_tensor(value, name, device).detach().reshape(-1)
    if len(vector) != size or not bool(vector.isfinite().all()):
        raise InputError(f"{name} must hold {size} finite values, one per point of its axis; it has {len(vector)}")
    return vector


def periodic_axes(grid: Grid) -> list[tuple[int, PeriodicAxis]]:
    """Return the periodic axes, each with its dimension in a field, counted from the end."""
    return [(dim, axis) for dim, axis in enumerate(grid.axes, -len(grid.shape)) if isinstance(axis, PeriodicAxis)]


def periodic_dims(grid: Grid) -> list[int]:
    return [dim for dim, _ in periodic_axes(grid)]


def periodic_shape(grid: Grid) -> list[int]:
    return [grid.shape[dim] for dim in periodic_dims(grid)]


def shifted(grid: Grid, u: Tensor, amounts: Tensor) -> Tensor:
    """Shift as `Grid.shift` does, but `amounts` always ends in a dimension of shifts, which may be empty."""
    if u.is_complex():
        return torch.complex(shifted(grid, u.real, amounts), shifted(grid, u.imag, amounts))
    for (dim, axis), amount in zip(periodic_axes(grid), amounts.unbind(-1), strict=False):
        spread = amount.reshape(*amount.shape, *[1] * max(u.ndim - amount.ndim, len(grid.shape)))
        u = axis.shift(u.movedim(dim, -1), spread).movedim(-1, dim)
    return u


def wave_phase(grid: Grid, harmonic: Sequence[int]) -> Tensor:
    """Return the phase k . (x - x[0]) of a wave with whole harmonics along the periodic axes."""
    phase = torch.zeros_like(grid.weights)
    for (dim, axis), count in zip(periodic_axes(grid), harmonic, strict=True):
        phase = phase + (2 * math.pi * count / axis.length * (axis.x - axis.x[0])).reshape(-1, *[1] * (-1 - dim))
    return phase


def grid_arguments(grid: Grid) -> dict[str, Any]:
    names = ("length", "x", "spline", "mask", "positions")
    return {name: getattr(grid, name) for name in names} | {"weights": bounded_weights(grid)}


def same_positions(positions: Tensor | None, other: Tensor | None) -> bool:
    """Tell whether two lists have the same points in the same order, up to rounding. A missing z counts as 0."""
    if positions is None or other is None or len(positions) != len(other):
        return positions is other
    a, b = (torch.nn.functional.pad(values.cpu(), (0, 3 - values.shape[1])) for values in (positions, other))
    return bool((a - b).abs().max() <= 1e-4 * (a.amax(0) - a.amin(0)).max())


def same_grid(grid: Grid, other: Grid) -> bool:
    """Tell whether the two have the same points and mask, up to rounding and wherever they start."""
    if grid.shape != other.shape or [n is None for n in grid.length] != [n is None for n in other.length]:
        return False
    same_mask = torch.equal(grid.weights.cpu() == 0, other.weights.cpu() == 0)
    if not (same_mask and same_positions(grid.positions, other.positions)):
        return False
    same_period = all(math.isclose(a, b, rel_tol=1e-4) for a, b in zip(grid.periods, other.periods, strict=True))
    offsets = [((a - a[0]).cpu(), (b - b[0]).cpu()) for a, b in zip(grid.x, other.x, strict=True)]
    return same_period and all(bool((a - b).abs().max() <= 1e-4 * a.abs().max()) for a, b in offsets)
