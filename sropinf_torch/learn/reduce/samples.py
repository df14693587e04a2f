"""Aligned snapshots in reduced coordinates: what the regression fits and the rollouts are scored on."""

from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from ...rom.basis import Basis, pod
from ...space.layout import Layout
from ...space.snapshots import Snapshots
from ...tensors import by_blocks
from .align import Aligned, thinned

_LANDMARKS = 512


@dataclass(frozen=True)
class Samples:
    """One row per snapshot, as in `Aligned`."""

    data: Snapshots
    basis: Basis
    a: Tensor  # (row, rank)
    shift: Tensor  # (row, shift)
    energy: Tensor  # (row,): |u|^2, less the layout's offset
    outside: Tensor  # (row,): the part of it that the modes miss
    tangent: Tensor  # (row, shift, rank): du/dx in the modes
    stiffness: Tensor  # (row, shift, shift): inner products of the whole du/dx

    @classmethod
    def of(cls, aligned: Aligned, basis: Basis) -> "Samples":
        layout, rank, shifts = basis.layout, basis.rank, basis.template.shifts
        weighted = (basis.modes * layout.grid.weights).flatten(1).T

        def columns(u: Tensor) -> Tensor:
            slopes = [layout.grid.derivative(u, axis) for axis in range(shifts)]
            a, *tangents = (field.flatten(1) @ weighted for field in (u, *slopes))
            missed = u - basis.lift(a)
            pairs = [(u, u), (missed, missed), *product(slopes, slopes)]
            return torch.cat([a, *tangents, *(layout.grid.inner(*pair).sum(-1, keepdim=True) for pair in pairs)], 1)

        a, tangent, energies, stiffness = by_blocks(columns, aligned.u).split([rank, shifts * rank, 2, shifts**2], 1)
        tangent, stiffness = tangent.reshape(len(a), shifts, rank), stiffness.reshape(len(a), shifts, shifts)
        return cls(aligned.data, basis, a, aligned.shift, energies[:, 0], energies[:, 1], tangent, stiffness)

    def truncated(self, rank: int, rows: Tensor | slice = slice(None)) -> "Samples":
        """With the leading modes only. `rows` are the snapshots that the basis is to remember as its training."""
        a, outside = self.a[:, :rank], self.outside + self.a[:, rank:].square().sum(1)
        seen = a[rows]
        picks = torch.linspace(0, len(seen) - 1, min(len(seen), _LANDMARKS), device=a.device).long()
        residual = float((outside / self.energy)[rows].max().sqrt())
        basis = Basis(self.basis.template, self.basis.modes[:rank], seen[picks], residual)
        return replace(self, basis=basis, a=a, outside=outside, tangent=self.tangent[..., :rank])

    @property
    def y(self) -> Tensor:
        return torch.cat([self.a, self.shift], 1)

    @property
    def projection_error(self) -> float:
        """The relative error of the modes alone, which no model in them can beat."""
        return float((self.outside.sum() / self.energy.sum()).sqrt())

    def row_index(self) -> Tensor:
        """(trajectory, time): each snapshot's row. Padding repeats the trajectory's last."""
        return self.data.timetable.valid.flatten().cumsum(0).reshape(len(self.data), -1) - 1

    def squared_error(self, y: Tensor, rows: Tensor) -> Tensor:
        """|u(y) - u|^2 at the given rows, without leaving the reduced space.

        Exact in the shape, and to second order in the shift's error, so it overstates a large miss.
        """
        rank = self.basis.rank
        miss, lag = y[..., :rank] - self.a[rows], y[..., rank:] - self.shift[rows]
        periods = y.new_tensor(self.basis.layout.grid.periods[: lag.shape[-1]])
        lag = lag - periods * torch.round(lag / periods)
        cross = ((self.tangent[rows] * miss[..., None, :]).sum(-1) * lag).sum(-1)
        moved = ((self.stiffness[rows] * lag[..., None, :]).sum(-1) * lag).sum(-1)
        return self.outside[rows] + (miss.square().sum(-1) - 2 * cross + moved).clamp(min=0)


def project(aligned: Aligned, most: int, rows: Tensor | slice = slice(None)) -> tuple[Samples, Tensor]:
    """Project onto the POD modes of some rows. Also returns each mode's RMS amplitude."""
    modes, amplitudes = pod(aligned.template.layout, aligned.u[rows], most)
    basis = Basis(aligned.template, modes, modes.new_zeros(0, len(modes)), 0.0)
    return Samples.of(aligned, basis).truncated(len(modes), rows), amplitudes


def rounding(data: Snapshots, layout: Layout) -> float:
    """A bound on the RMS of the channels' rounding errors. Values that single precision holds were stored in it."""
    u = thinned(data.timetable.rows(data.u))
    values = torch.view_as_real(u) if u.is_complex() else u
    single = bool(((values.float() == values) | values.isnan()).all())
    return float(layout.energy(layout.pack(u)).mean().sqrt()) * (2.0**-24 if single else 2.0**-51)
