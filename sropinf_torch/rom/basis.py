"""The reduced coordinates: a template, and orthonormal modes of the aligned fields."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..space.grid import shifted
from ..space.layout import Layout
from ..tensors import Device
from .template import Template

_EXACT_UP_TO = 512  # rows or columns; past both, a full SVD would grow faster than the data


def pod(layout: Layout, u: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The leading POD modes of snapshots (snapshot, channel, *space), and the RMS amplitude of each.

    No mean is subtracted, and each mode has unit RMS.
    """
    root = layout.grid.weights.sqrt()
    matrix = (u * root).flatten(1)
    if min(matrix.shape) > _EXACT_UP_TO:
        matrix = _leading_rows(matrix, _EXACT_UP_TO // 2)
    # LAPACK is much faster on the triangle of a tall matrix than on the matrix, and on tall than on wide.
    if len(matrix) > matrix.shape[1]:
        _, values, rows = torch.linalg.svd(torch.linalg.qr(matrix, mode="r")[1])
    else:
        columns, values, _ = torch.linalg.svd(matrix.T, full_matrices=False)
        rows = columns.T
    modes = rows[:most].unflatten(1, layout.channel_shape) / root.masked_fill(root == 0, torch.inf)
    # Signs are arbitrary. Fix them by the data, so that every LAPACK gives the same model.
    signs = torch.where(layout.dot(u[0], modes) < 0, -1, 1).reshape(-1, *[1] * (modes.ndim - 1))
    return (modes * signs).contiguous(), values[:most] / len(u) ** 0.5


def _leading_rows(matrix: Tensor, count: int) -> Tensor:
    """`count` rows with the matrix's leading singular values and right vectors, by subspace iteration."""
    generator = torch.Generator().manual_seed(0)
    right = torch.randn(matrix.shape[1], count, generator=generator, dtype=matrix.dtype, device="cpu").to(matrix.device)
    for _ in range(2):
        right = torch.linalg.qr(matrix.T @ torch.linalg.qr(matrix @ right)[0])[0]
    return torch.linalg.qr(matrix @ right)[0].T @ matrix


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

    @cached_property
    def transport(self) -> Tensor:
        """(shift, rank, rank + shift): C and s of equations 20 and 22, as `PolynomialSystem` takes them."""
        with torch.inference_mode(False):
            tests = self.tests()
            blocks = [
                self.layout.dot(self.layout.grid.derivative(self.modes, k), tests) for k in range(self.template.shifts)
            ]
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
        aligned = shifted(layout.grid, u[:, None], -shift)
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
        u = shifted(self.layout.grid, self.lift(y[..., : self.rank]), y[..., self.rank :])
        return (
            u
            if bool(sound.all())
            else u.masked_fill(~sound.reshape(*sound.shape, *[1] * (self.modes.ndim - 2)), torch.nan)
        )

    def to(self, device: Device) -> "Basis":
        return replace(
            self,
            template=self.template.to(device),
            modes=self.modes.to(device),
            landmarks=self.landmarks.to(device),
        )
