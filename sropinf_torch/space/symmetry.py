"""The symmetries that a model can remove. Each acts on a layout's channels (..., channel, *space)."""

import copy
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..errors import InputError
from .axes import Axis, PeriodicAxis, SplineAxis
from .grid import Grid
from .interval import OpenAxis
from .layout import Layout

AXES, PHASE = ("x", "y", "z"), "phase"
Names: TypeAlias = tuple[str, ...]  # of symmetries: the axes in their order, then the phase

_SHORT = 192  # points along an axis, up to which a matrix shifts its lines faster than two FFTs do
_FINEST = 4  # even points for each uneven one, at most


class Shift:
    """u(x - amount), along a periodic axis or an open one.

    Attributes:
        period: the amount that changes no field, which is infinite on an open axis.
        length: the distance over which an amount matters.
        cycle, cell: `evened` gives values a cell apart, over a cycle that can be taken to repeat.
    """

    def __init__(self, grid: Grid, index: int) -> None:
        axis, self.name, self.dim, self._dims = grid.axes[index], AXES[index], index - len(grid.shape), len(grid.shape)
        self.axis = axis if isinstance(axis, PeriodicAxis) else OpenAxis(axis.x, axis.weights)
        self.length, self.is_open = self.axis.length, isinstance(self.axis, OpenAxis)
        self.period, self.cycle = (math.inf, 3 * self.length) if self.is_open else (self.length, self.length)
        cells = min(round(self.length / float(torch.diff(axis.x).abs().min())), _FINEST * len(axis.x))
        self.cells = cells * (3 if self.is_open else 1)
        self.cell = self.cycle / self.cells

    def move(self, u: Tensor, amount: Tensor) -> Tensor:
        """Shift `u`. `amount` broadcasts against the dimensions of `u` before its channels."""
        leading, shape, count = u.shape[: -1 - self._dims], u.shape[-1 - self._dims :], len(self.axis.x)
        if count > _SHORT or math.prod(shape) < 16 * count**2 or leading != amount.shape:
            spread = amount.reshape(*amount.shape, *[1] * len(shape))
            return self.axis.shift(u.movedim(self.dim, -1), spread).movedim(-1, self.dim)
        matrix = self.axis.shift(torch.eye(count, dtype=u.dtype, device=u.device), amount.reshape(-1, 1, 1))
        lines = u.reshape(len(matrix), math.prod(shape[: self.dim]), count, -1)
        return (lines[..., 0] @ matrix if self.dim == -1 else matrix.mT[:, None] @ lines).reshape(u.shape)

    def slope(self, u: Tensor) -> Tensor:
        """Return the generator: the rate at which `move(u, -amount)` changes with the amount."""
        return self.axis.derivative(u.movedim(self.dim, -1)).movedim(-1, self.dim)

    def places(self) -> Tensor:
        """Return the positions of the values that `evened` gives. An open axis gains its length on each side."""
        x = self.axis.x
        return x.min() - self.is_open * self.length + self.cell * torch.arange(self.cells, device=x.device).to(x.dtype)

    def evened(self, u: Tensor) -> Tensor:
        if not isinstance(self.axis, SplineAxis | OpenAxis):
            return u
        return self.axis.at(u.movedim(self.dim, -1), self.places()).movedim(-1, self.dim)


class Turn:
    """u exp(i amount), for all complex fields together."""

    name, cell = PHASE, 1.0
    period = length = cycle = 2 * math.pi

    def __init__(self, grid: Grid) -> None:
        self._dim = -1 - len(grid.shape)

    def move(self, u: Tensor, amount: Tensor) -> Tensor:
        angle = amount.reshape(*amount.shape, *[1] * -self._dim)
        return u * angle.cos() - self.slope(u) * angle.sin()

    def slope(self, u: Tensor) -> Tensor:
        real, imaginary = u.chunk(2, self._dim)
        return torch.cat([imaginary, -real], self._dim)


Symmetry: TypeAlias = Shift | Turn


def symmetries_of(grid: Grid, names: Names) -> tuple[Symmetry, ...]:
    return tuple(Turn(grid) if name == PHASE else Shift(grid, AXES.index(name)) for name in names)


def periodic_names(grid: Grid) -> Names:
    return tuple(name for name, length in zip(AXES, grid.length, strict=False) if length is not None)


def possible_names(layout: Layout) -> Names:
    """List the symmetries that data can have. A mask rules out shifts, and so does a list of points."""
    can_shift = layout.grid.mask is None and layout.grid.positions is None
    return AXES[: len(layout.grid.shape) * can_shift] + (PHASE,) * layout.is_complex


def in_order(names: Sequence[str]) -> Names:
    return tuple(name for name in (*AXES, PHASE) if name in names)


def checked_names(names: Any, layout: Layout) -> Names:
    given = [names] if isinstance(names, str) else names
    if not isinstance(given, list | tuple) or not all(isinstance(n, str) and n in (*AXES, PHASE) for n in given):
        raise InputError(f"symmetries must be auto or a list from x, y, z and phase; got {names!r:.80}")
    for name in given:
        if name not in possible_names(layout):
            cause = "has masked points" if name in AXES[: len(layout.grid.shape)] else f"has no axis {name}"
            cause = "is real" if name == PHASE else cause if layout.grid.positions is None else "is a list of points"
            raise InputError(f"{name} is no symmetry of data that {cause}; leave it out of symmetries")
    return in_order(given)


def periodic_along(grid: Grid, names: Names) -> Grid:
    """Return the same points and weights, on which only the named axes count as periodic."""
    view = copy.copy(grid)
    view.axes = [a if name in names else Axis(a.x, a.weights) for name, a in zip(AXES, grid.axes, strict=False)]
    view.length = tuple(length if name in names else None for name, length in zip(AXES, grid.length, strict=False))
    return view
