"""Template fitting: the shift that best aligns a field with a template (equation 15).

A template is all that the rest knows of the symmetry. Fields here are a layout's channels, (..., channel, *space),
and shifts are (..., shift).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..space.grid import periodic_axes, shifted
from ..space.layout import Layout
from ..tensors import Device

_SHORT = 192  # points along an axis, up to which a matrix shifts its lines faster than two FFTs do


@dataclass(frozen=True)
class Template:
    """No template, and so no shift: the standard methods. Subclasses align."""

    layout: Layout

    @property
    def shifts(self) -> int:
        return 0

    @property
    def setting(self) -> object:
        """The value of `fit`'s argument `template` that gives this one."""
        return "none"

    def move(self, u: Tensor, shift: Tensor) -> Tensor:
        """The symmetry's action: u(x - shift)."""
        grid, shape = self.layout.grid, self.layout.channel_shape
        axes = periodic_axes(grid)[: self.shifts]
        longest = max((len(axis.x) for _, axis in axes), default=math.inf)
        if longest > _SHORT or math.prod(shape) < 16 * longest**2 or u.shape[: -len(shape)] != shift.shape[:-1]:
            return shifted(grid, u, shift)
        lines = u
        for (dim, axis), amount in zip(axes, shift.reshape(-1, self.shifts).T, strict=True):
            matrix = axis.shift(torch.eye(shape[dim], dtype=u.dtype, device=u.device), amount[:, None, None])
            lines = lines.reshape(len(amount), math.prod(shape[:dim]), shape[dim], -1)
            lines = lines[..., 0] @ matrix if dim == -1 else matrix.mT[:, None] @ lines
        return lines.reshape(u.shape)

    def slopes(self, u: Tensor) -> list[Tensor]:
        """Its generators: for each shift, the rate at which `move(u, -shift)` changes with it."""
        return [self.layout.grid.derivative(u, axis) for axis in range(self.shifts)]

    def periods(self) -> Tensor:
        """(shift,): the shifts that leave every field as it is."""
        return self.layout.grid.weights.new_tensor(self.layout.grid.periods[: self.shifts])

    def tangents(self) -> Tensor:
        """(shift, channel, *space): the template's derivatives, to which aligned fields are orthogonal."""
        return self.layout.grid.weights.new_zeros(0, *self.layout.channel_shape)

    def track(self, u: Tensor) -> Tensor:
        """The shifts of trajectories (trajectory, time, channel, *space), continuous in time.

        Only the middle step links the times, and it needs no field, so the others can go block by block.
        """
        return self.settle(u, self.follow(self.marks(u)))

    def marks(self, u: Tensor) -> Tensor:
        """(..., mark, shift): roughly where the template fits each field, best first."""
        return u.new_zeros(*u.shape[: -len(self.layout.channel_shape)], 1, 0)

    def follow(self, marks: Tensor) -> Tensor:
        """From the marks (trajectory, time, mark, shift), a path without jumps."""
        return marks[:, :, 0]

    def settle(self, u: Tensor, shift: Tensor) -> Tensor:
        """The exact shifts near rough ones."""
        return shift

    def branches(self) -> Tensor:
        """(branch, shift): the shifts that leave the template as it is. Each offers another alignment."""
        return self.layout.grid.weights.new_zeros(1, self.shifts)

    def wavelengths(self) -> Tensor:
        """(shift,): the distance along each axis over which a shift matters."""
        return self.periods()

    def wavevectors(self) -> Tensor:
        """(wave, shift): a whole turn of any of these waves leaves the template as it is."""
        return torch.diag(2 * math.pi / self.wavelengths())

    def grip(self, u: Tensor) -> Tensor:
        """(member,): the size of the part of each field that fixes its phase, along the axis where it is least."""
        sizes = [self.layout.energy(slope).sqrt() for slope in self.slopes(u)]
        return (torch.stack(sizes, -1) * self.wavelengths() / (2 * math.pi)).amin(-1)

    def to(self, device: Device) -> Self:
        tensors = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor | Layout)}
        return replace(self, **tensors)  # type: ignore[arg-type]
