"""Template fitting: the shift that best aligns a field with a template (equation 15).

A template is all that the rest knows of the symmetry. Fields here are a layout's channels, (..., channel, *space),
and shifts are (..., shift), with one for each symmetry: a distance along an axis, or the phase in radians.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..autodiff import cached_constant
from ..space.layout import Layout
from ..space.symmetry import Names, Symmetry, symmetries_of
from ..tensors import Device


@dataclass(frozen=True)
class Template:
    """No template, and so no shift: the standard methods. Subclasses align."""

    layout: Layout
    symmetries: Names = field(default=(), kw_only=True)

    @cached_constant
    def actions(self) -> tuple[Symmetry, ...]:
        return symmetries_of(self.layout.grid, self.symmetries)

    @property
    def shifts(self) -> int:
        return len(self.symmetries)

    @property
    def has_ends(self) -> bool:
        """Whether it shifts along an open axis."""
        return any(math.isinf(action.period) for action in self.actions)

    @property
    def setting(self) -> object:
        """The value of `fit`'s argument `template` that gives this one."""
        return "none"

    def move(self, u: Tensor, shift: Tensor) -> Tensor:
        """The symmetries' action: u(x - shift), turned by any phase."""
        for action, amount in zip(self.actions, shift.unbind(-1), strict=True):
            u = action.move(u, amount)
        return u

    def slopes(self, u: Tensor) -> list[Tensor]:
        """Its generators: for each shift, the rate at which `move(u, -shift)` changes with it."""
        return [action.slope(u) for action in self.actions]

    def periods(self) -> Tensor:
        """(shift,): the shifts that leave every field as it is. Infinite along an open axis."""
        return self.layout.grid.weights.new_tensor([action.period for action in self.actions])

    def cycles(self) -> Tensor:
        """(shift,): the periods, or along an open axis a distance that no wave covers."""
        return self.layout.grid.weights.new_tensor([action.cycle for action in self.actions])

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
        return self.layout.grid.weights.new_tensor([action.length for action in self.actions])

    def widths(self) -> Tensor:
        """(shift,): the same for the template's own features, which may be far narrower."""
        return self.wavelengths()

    def shift_limits(self) -> Tensor:
        """(2, shift): the least and the greatest shifts that keep the wave clear of an open axis's ends."""
        return self.layout.grid.weights.new_tensor([-math.inf, math.inf])[:, None].expand(2, self.shifts)

    def wavevectors(self) -> Tensor:
        """(wave, shift): a whole turn of any of these waves leaves the template as it is."""
        return torch.diag(2 * math.pi / self.cycles())

    def phase_strength(self, u: Tensor) -> Tensor:
        """(member,): the size of the part of each field that fixes its phase, along the axis where it is least."""
        sizes = [self.layout.energy(slope).sqrt() for slope in self.slopes(u)]
        return (torch.stack(sizes, -1) * self.wavelengths() / (2 * math.pi)).amin(-1)

    def to(self, device: Device) -> Self:
        tensors = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor | Layout)}
        return replace(self, **tensors)  # type: ignore[arg-type]
