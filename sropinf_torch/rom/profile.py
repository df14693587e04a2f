"""Any field as the template."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ..space.symmetry import PHASE, Shift
from .template import Template

_PEAKS = 128  # of the correlation, among which a path is found
_TAIL = 0.002  # of the profile's energy, on each side: what may lie beyond an open end


@dataclass(frozen=True)
class ProfileTemplate(Template):
    """The fit searches the grid's shifts, then Newton's method finishes it."""

    profile: Tensor  # (channel, *space)

    @property
    def setting(self) -> object:
        return "profile"

    def tangents(self) -> Tensor:
        return torch.stack(self.slopes(self.profile))

    def widths(self) -> Tensor:
        return 2 * math.pi * (self.layout.energy(self.profile) / self.layout.energy(self.tangents())).sqrt()

    def shift_limits(self) -> Tensor:
        limits, density = super().shift_limits().clone(), self.profile.square() * self.layout.grid.weights
        for column, shift in enumerate(self._along):
            if shift.is_open:
                x, shares = shift.axis.x, density.movedim(shift.dim, 0).flatten(1).sum(1) / density.sum()
                wave = x[(shares.cumsum(0) > _TAIL) & (shares.cumsum(0) - shares < 1 - _TAIL)]
                limits[:, column] = torch.stack([x.min() - wave.min(), x.max() - wave.max()])
        return limits

    def marks(self, u: Tensor) -> Tensor:
        """The high peaks of the correlation, padded with the highest. With a phase, those of its modulus."""
        along, correlation = self._along, self._correlate(u.detach())
        if not along:
            return correlation.angle()[..., None]
        counts, cycles = [shift.cells for shift in along], self.cycles()[: len(along)]
        cells = [torch.arange(count, dtype=u.dtype, device=u.device) / count for count in counts]
        trials = torch.cartesian_prod(*cells).reshape(-1, len(along)) * cycles
        match = correlation.abs() if correlation.is_complex() else correlation
        apart = (torch.minimum(trials, cycles - trials) > self.wavelengths()[: len(along)]).any(1)
        match = (match - match.mean(-1, keepdim=True)).masked_fill(apart, -math.inf)
        peak = match >= 0.5 * match.amax(-1, keepdim=True)
        table, dims = match.unflatten(-1, counts), tuple(range(-len(along), 0))
        for offset in product((-1, 0, 1), repeat=len(along)):
            peak &= (table >= table.roll(offset, dims)).flatten(-len(along))
        heights, places = match.masked_fill(~peak, -math.inf).topk(min(_PEAKS, len(trials) // 2))
        highest = match.argmax(-1, keepdim=True)  # of equal peaks the first, which topk does not promise
        places = torch.cat([highest, torch.where(heights.isfinite(), places, highest)], -1)
        phases = [correlation.gather(-1, places).angle()[..., None]] if correlation.is_complex() else []
        return torch.cat([trials[places], *phases], -1)

    def follow(self, marks: Tensor) -> Tensor:
        """The highest peak at first, then always the nearest in space."""
        cycles, runs, axes = self.cycles(), torch.arange(len(marks), device=marks.device), len(self._along)
        path = [torch.remainder(marks[:, 0, 0] + cycles / 2, cycles) - cycles / 2]
        for peaks in marks[:, 1:].unbind(1):
            moves = torch.remainder(peaks - path[-1][:, None] + cycles / 2, cycles) - cycles / 2
            path.append(path[-1] + moves[runs, (moves / cycles)[..., :axes].square().sum(-1).argmin(1)])
        return torch.stack(path, 1)

    def settle(self, u: Tensor, shift: Tensor) -> Tensor:
        lengths, tangents = self.wavelengths(), self.tangents()
        cell = u.new_tensor([action.cell for action in self.actions])
        shape, u = shift.shape, u.reshape(-1, *self.layout.channel_shape)
        shift, rows = shift.reshape(len(u), self.shifts), torch.arange(len(u), device=u.device)
        for iteration in range(50):
            aligned = self.move(u[rows], -shift[rows])
            slopes = [self.layout.dot(slope, tangents) for slope in self.slopes(aligned)]
            change = torch.linalg.solve_ex(torch.stack(slopes, -1), -self.layout.dot(aligned, tangents))[0]
            change = torch.maximum(torch.minimum(change.nan_to_num(), cell / 2), -cell / 2)
            shift = shift.index_add(0, rows, change)
            # Second derivatives need two steps. After those, only the fields that have not settled go on.
            if iteration and not len(rows := rows[(change.abs() >= 1e-11 * lengths).any(1)]):
                break
        return shift.view(shape)

    @property
    def _along(self) -> list[Shift]:
        return [action for action in self.actions if isinstance(action, Shift)]

    def _correlate(self, u: Tensor) -> Tensor:
        """(..., trial): inner products with the template, shifted by each whole number of cells.

        With a phase, their imaginary parts are those with the template a quarter turn on.
        """
        profile, weights, dims = self.profile, self.layout.grid.weights, [shift.dim for shift in self._along]
        for shift in self._along:
            u, profile, weights = shift.evened(u), shift.evened(profile), weights.sum(shift.dim, keepdim=True)
        forward, back = torch.fft.rfftn, torch.fft.irfftn
        if PHASE in self.symmetries:
            u, profile = (torch.complex(*values.chunk(2, -profile.ndim)) for values in (u, profile))
            forward, back = torch.fft.fftn, torch.fft.ifftn
        others = [dim for dim in range(-profile.ndim, 0) if dim not in dims]
        if not dims:
            return (u * (profile * weights).conj()).sum(others)[..., None]
        spectrum = (forward(u, dim=dims) * forward(profile * weights, dim=dims).conj()).sum(others, keepdim=True)
        return back(spectrum, [profile.shape[dim] for dim in dims], dims).flatten(-profile.ndim)
