"""Aligned snapshots in reduced coordinates: what the regression fits and the rollouts are scored on."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..errors import InputError
from ..integrate.signal import Signal, select_members
from ..rom.basis import Basis, pod
from ..rom.features import Features
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from ..tensors import as_tensor, by_blocks, to_numpy
from .align import Aligned, thinned
from .derivatives import estimate
from .ridge import Regression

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


@dataclass(frozen=True)
class Velocities:
    """States and the projections [f; g] of their velocities (equations 29 and 31), at any rank up to the basis's."""

    a: Tensor  # (row, rank)
    rates: Tensor  # (row, rank + shift): [f; g] if supplied, else [a'; c']
    parameters: Tensor  # (row, p)
    trust: Tensor | None  # (row,): the regression's weights when the rates are estimates

    @classmethod
    def of(cls, aligned: Aligned, samples: Samples, smoothing: bool, keep: Tensor | None = None) -> "Velocities":
        """From the snapshots that `keep` (trajectory, time) marks. No others affect the estimates."""
        data = aligned.data
        keep = data.timetable.valid if keep is None else keep
        rows = keep[data.timetable.valid]
        parameters = parameter_rows(data)[rows]
        if aligned.dudt is not None:
            rates = samples.basis.layout.dot(aligned.dudt, samples.basis.tests())
            return cls(samples.a[rows], rates[rows], parameters, None)
        parts = runs(data, samples.y, keep)
        if (fewest := min(len(t) for t, _ in parts)) < 3:
            raise InputError(f"time derivatives need 3 snapshots, and a trajectory has {fewest}; add more, or dudt")
        columns = zip(*(estimate(t, y, smoothing) for t, y in parts), strict=True)
        y, rates, trust = (as_tensor(np.concatenate(x), "y", samples.a.device) for x in columns)
        return cls(y[:, : samples.basis.rank], rates, parameters, trust)

    def regression(self, basis: Basis, features: Features, amplitude: float) -> Regression:
        a, theta = self.a[:, : basis.rank], features.theta(self.parameters)
        return Regression(features, a, theta, self.targets(basis), amplitude, self.trust)

    def targets(self, basis: Basis) -> Tensor:
        """(row, rank + shift): [f; g] for a truncation of the basis."""
        rank, most = basis.rank, self.a.shape[1]
        shape, shift = self.rates[:, :rank], self.rates[:, most:]
        if self.trust is None:
            return torch.cat([shape, shift], 1)
        # Restore the transport term: f = a' - c' C a and g = -S(a) c'.
        moved = torch.einsum("mk,mj,kji->mi", shift, self.a[:, :rank], basis.transport)
        return torch.cat([shape, torch.zeros_like(shift)], 1) - moved


def runs(data: Snapshots, columns: Tensor, keep: Tensor) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and rows that `keep` (trajectory, time) marks, for each trajectory that has some, on the host."""
    counts = [count for count in keep.sum(1).tolist() if count]
    parts = zip(
        data.timetable.times[keep].split(counts), columns[keep[data.timetable.valid]].split(counts), strict=True
    )
    return [(to_numpy(t), to_numpy(part)) for t, part in parts]


def parameter_rows(data: Snapshots) -> Tensor:
    """(row, p)"""
    if data.parameters is None:
        return data.t.new_zeros(sum(data.counts), 0)
    values = data.parameters if data.parameters.ndim == 3 else data.parameters[:, None]
    return values.expand(-1, data.u.shape[1], -1)[data.timetable.valid]


def trajectory_terms(data: Snapshots, features: Features, members: Tensor) -> Tensor | Signal:
    """theta along the given trajectories, as the solvers take it."""
    theta = features.theta(parameter_rows(data)).split(data.counts)
    padded = pad_sequence(list(theta), batch_first=True)
    if data.parameters is None or data.parameters.ndim == 2:
        return padded[members, 0]
    return select_members(Signal(data.timetable.times, padded), members)
