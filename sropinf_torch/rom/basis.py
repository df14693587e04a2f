"""The reduced coordinates: a template, and orthonormal modes of the aligned fields."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..autodiff import cached_constant
from ..space.axes import SpectralAxis
from ..space.layout import Layout
from ..space.stencil import Stencil
from ..space.symmetry import AXES, PHASE, Turn
from ..tensors import Device
from .template import Template


@dataclass(frozen=True)
class Basis:
    template: Template
    modes: Tensor  # (rank, channel, *space)
    landmarks: Tensor  # (landmark, rank): a sample of the training states
    residual: float  # the largest relative projection error among the training snapshots

    @property
    def layout(self) -> Layout:
        return self.template.layout

    @property
    def rank(self) -> int:
        return len(self.modes)

    @cached_property
    def amplitude(self) -> float:
        """The RMS size of the training states."""
        return float(self.landmarks.square().sum(1).mean().sqrt())

    @cached_constant
    def transport(self) -> Tensor:
        """(shift, rank, rank + shift): C and s of equations 20 and 22, as `PolynomialSystem` takes them."""
        tests = self.tests()
        blocks = [self.layout.dot(slope, tests) for slope in self.template.slopes(self.modes)]
        return torch.stack(blocks) if blocks else self.modes.new_zeros(0, self.rank, self.rank)

    def tests(self) -> Tensor:
        """The modes, then the template's tangents: a velocity's inner products with these are [f; g]."""
        return torch.cat([self.modes, self.template.tangents()])

    def lift(self, a: Tensor) -> Tensor:
        return torch.tensordot(a, self.modes, 1)

    def encode(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Centred channels (member, channel, *space) to states (member, rank + shifts).

        Also returns, relative to each field's size, its distance from the basis and from the landmarks.
        """
        layout = self.layout
        shift = self.template.track(u[:, None]) + self.template.branches()
        aligned = self.template.move(u[:, None], -shift)
        a = layout.dot(aligned, self.modes)
        with torch.no_grad():
            size = layout.energy(u)[:, None]
            outside = layout.energy(aligned - self.lift(a)) / size
            distance = outside + torch.cdist(a.detach(), self.landmarks).amin(-1).square() / size
            # Of equally good fits to the template, take the one that resembles the training data.
            chosen = torch.arange(len(u), device=u.device), distance.nan_to_num().argmin(1)
        return torch.cat([a, shift], -1)[chosen], outside[chosen].sqrt(), distance[chosen].sqrt()

    def is_singular(self, a: Tensor) -> Tensor:
        """(member,): whether S(a) vanishes to rounding, so that the shift has no speed."""
        s = self.transport[..., self.rank :]
        volume = torch.linalg.det(torch.einsum("mj,kji->mik", a, s)).abs()
        return (volume <= (1e-10 * s.norm() * a.norm(dim=1)) ** len(s)) & bool(len(s))

    def decode(self, y: Tensor) -> Tensor:
        """States (..., rank + shifts) to channels. A failed state gives NaN, and no NaN in any gradient."""
        sound = y.isfinite().all(-1, keepdim=True)
        y = torch.where(sound, y, 0.0)
        u = self._fields(y[..., : self.rank], y[..., self.rank :])
        return (
            u
            if bool(sound.all())
            else u.masked_fill(~sound.reshape(*sound.shape, *[1] * (self.modes.ndim - 2)), torch.nan)
        )

    def decode_at(self, y: Tensor, stencil: Stencil) -> Tensor:
        """States (member, state) to values (member, channel, point), from the modes at the shifted positions."""
        a, grid = y[:, : self.rank], self.layout.grid
        shifts = dict(zip(self.template.symmetries, y[:, self.rank :].T, strict=True))
        if shifts.keys() - {PHASE}:
            along = torch.stack([shifts.get(name, 0 * a[:, 0]) for name in AXES[: len(grid.shape)]], 1)
            modes = Stencil.of(grid, stencil.positions - along[:, None])(self.modes)
            values = torch.einsum("mr,rcmp->mcp", a, modes)
        else:
            values = torch.tensordot(a, stencil(self.modes), 1)
        return Turn(self.layout.of_points.grid).move(values, shifts[PHASE]) if PHASE in shifts else values

    def _fields(self, a: Tensor, shift: Tensor) -> Tensor:
        axis, *others = self.layout.grid.axes
        if self.template.symmetries == ("x",) and isinstance(axis, SpectralAxis) and not others:
            return axis.superposed(a, self.modes, shift)
        return self.template.move(self.lift(a), shift)

    def to(self, device: Device) -> "Basis":
        return replace(
            self,
            template=self.template.to(device),
            modes=self.modes.to(device),
            landmarks=self.landmarks.to(device),
        )
