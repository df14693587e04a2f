"""Aligned snapshots in a few modes: what the regression fits and the rollouts are scored on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...rom.basis import Basis
from ...rom.template import Template
from ...space.snapshots import Snapshots, read_rows
from .align import Aligned
from .compress import directions

_LANDMARKS = 512


@dataclass(frozen=True)
class Samples:
    """One row per snapshot, as in `Aligned`. Only `basis` makes fields."""

    aligned: Aligned
    modes: Tensor  # (rank, vector): orthonormal, in the coordinates of `aligned`
    transport: Tensor  # as in `Basis`
    a: Tensor  # (row, rank)
    outside: Tensor  # (row,): the energy that the modes miss
    tangent: Tensor  # (row, shift, rank): du/dx in the modes
    landmarks: Tensor  # as in `Basis`
    residual: float

    @classmethod
    def of(cls, aligned: Aligned, modes: Tensor) -> "Samples":
        a, slopes = aligned.coordinates @ modes.T, _in_modes(aligned.span.transport, modes)
        outside = torch.addmm(aligned.coordinates, a, modes, alpha=-1).norm(dim=1).square() + aligned.lost
        tangent = torch.einsum("mj,kji->mki", aligned.coordinates, slopes[..., : len(modes)])
        return cls(aligned, modes, modes @ slopes, a, outside, tangent, a[:0], 0.0)

    def truncated(self, rank: int, rows: Tensor | slice = slice(None)) -> "Samples":
        """Keep only the leading modes. `rows` are the snapshots that the basis is to remember as its training."""
        a, outside = self.a[:, :rank], self.outside + self.a[:, rank:].square().sum(1)
        seen = a[rows]
        picks = torch.linspace(0, len(seen) - 1, min(len(seen), _LANDMARKS), device=a.device).long()
        residual = float((outside / self.energy)[rows].max().sqrt())
        transport = torch.cat([self.transport[:, :rank, : a.shape[1]], self.transport[:, :rank, self.rank :]], -1)
        tangent = self.tangent[..., :rank]
        return Samples(self.aligned, self.modes[:rank], transport, a, outside, tangent, seen[picks], residual)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.template, self.aligned.span.lift(self.modes), self.landmarks, self.residual)

    @property
    def data(self) -> Snapshots:
        return self.aligned.data

    @property
    def template(self) -> Template:
        return self.aligned.template

    @property
    def rank(self) -> int:
        return len(self.modes)

    @cached_property
    def amplitude(self) -> float:
        """The RMS size of the training states."""
        return float(self.landmarks.square().sum(1).mean().sqrt())

    @property
    def energy(self) -> Tensor:
        return self.aligned.energy

    @property
    def y(self) -> Tensor:
        return torch.cat([self.a, self.aligned.shift], 1)

    @property
    def rates(self) -> Tensor | None:
        """(row, rank + shift): [f; g], if the data has du/dt."""
        return None if self.aligned.rates is None else _in_modes(self.aligned.rates, self.modes)

    @property
    def projection_error(self) -> float:
        """The relative error of the modes alone, which no model in them can beat."""
        return float((self.outside.sum() / self.energy.sum()).sqrt())

    def squared_error(self, y: Tensor, rows: Tensor) -> Tensor:
        """|u(y) - u|^2 at the given rows, without leaving the reduced space.

        Exact in the shape, and to second order in the shift's error, so it overstates a large miss.
        """
        miss, lag = y[..., : self.rank] - self.a[rows], self._lag(y, rows)
        cross = ((self.tangent[rows] * miss[..., None, :]).sum(-1) * lag).sum(-1)
        moved = ((self.aligned.stiffness[rows] * lag[..., None, :]).sum(-1) * lag).sum(-1)
        return self.outside[rows] + (miss.square().sum(-1) - 2 * cross + moved).clamp(min=0)

    def scored_error(self, y: Tensor, rows: Tensor, scored: Tensor) -> Tensor:
        """Return the relative error (..., member) of states (..., member, time, state), on measured values alone.

        `rows` and `scored` are (member, time). The second marks the snapshots that count.
        """
        if self.data.unfilled is None:
            squared, energy = self.squared_error(y, rows), self.energy[rows]
        else:
            grams = y.new_zeros(*rows.shape, *[y.shape[-1] + 1] * 2)
            grams[scored] = torch.stack([self._measured_gram(row) for row in rows[scored].tolist()])
            z = torch.cat([y[..., : self.rank], -self._lag(y, rows), -torch.ones_like(y[..., :1])], -1)
            squared, energy = torch.einsum("...mti,mtij,...mtj->...mt", z, grams, z).clamp(min=0), grams[..., -1, -1]
        return ((squared * scored).sum(-1) / (energy * scored).sum(-1)).sqrt()

    def _lag(self, y: Tensor, rows: Tensor) -> Tensor:
        lag, periods = y[..., self.rank :] - self.aligned.shift[rows], self.template.periods()
        return lag - periods.nan_to_num(posinf=0.0) * torch.round(lag / periods)

    @cached_property
    def _grams(self) -> dict[int, Tensor]:
        return {}

    def _measured_gram(self, row: int) -> Tensor:
        """Return the inner products, without the row's gaps, of the modes at its shift, its slopes and the snapshot."""
        if row not in self._grams:
            template, layout = self.template, self.template.layout
            u = layout.centre(read_rows(self.data, np.array([row]), filled=False))
            modes = template.move(self.basis.modes, self.aligned.shift[row].expand(self.rank, -1))
            slopes = template.slopes(torch.tensordot(self.a[row], modes, 1)[None])
            vectors = torch.cat([modes, *slopes, u]).masked_fill(u.isnan(), 0)
            self._grams[row] = layout.dot(vectors, vectors)
        return self._grams[row]


def pod(aligned: Aligned, most: int, rows: Tensor | slice = slice(None)) -> tuple[Samples, Tensor]:
    """All rows in the leading POD modes of some, and the RMS amplitude of each mode. No mean is subtracted."""
    seen = aligned.coordinates[rows]
    sizes, modes = (part[:most] for part in directions(seen))
    # Signs are arbitrary. Fix them by the data, so that every LAPACK gives the same model.
    modes = modes * torch.where(modes @ seen[0] < 0, -1, 1)[:, None]
    return Samples.of(aligned, modes).truncated(len(modes), rows), sizes / len(seen) ** 0.5


def in_basis(aligned: Aligned, basis: Basis) -> Samples:
    """Express the data in a model's own modes, which `align` must have been given."""
    samples = Samples.of(aligned, aligned.span.project(basis.modes))
    return replace(samples, transport=basis.transport, landmarks=basis.landmarks, residual=basis.residual)


def _in_modes(tested: Tensor, modes: Tensor) -> Tensor:
    """(..., vector + shift) to (..., rank + shift)."""
    return torch.cat([tested[..., : modes.shape[1]] @ modes.T, tested[..., modes.shape[1] :]], -1)
