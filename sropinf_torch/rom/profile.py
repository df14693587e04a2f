"""Any field as the template."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ..space.axes import SpectralAxis
from ..space.grid import periodic_axes, periodic_dims, periodic_shape
from .template import Template

_PEAKS = 128  # of the correlation, among which a path is found


@dataclass(frozen=True)
class ProfileTemplate(Template):
    """The fit searches the grid's shifts, then Newton's method finishes it."""

    profile: Tensor  # (channel, *space)

    @property
    def shifts(self) -> int:
        return len(self.layout.grid.periods)

    @property
    def setting(self) -> object:
        return "profile"

    def tangents(self) -> Tensor:
        return torch.stack(self.slopes(self.profile))

    def marks(self, u: Tensor) -> Tensor:
        """The high peaks of the correlation, padded with the highest."""
        counts = periodic_shape(self.layout.grid)
        cells = [torch.arange(count, dtype=u.dtype, device=u.device) / count for count in counts]
        trials = torch.cartesian_prod(*cells).reshape(-1, self.shifts) * self.periods()
        match = self._correlate(u.detach(), trials)
        match = match - match.mean(-1, keepdim=True)
        peak = match >= 0.5 * match.amax(-1, keepdim=True)
        table, dims = match.unflatten(-1, counts), tuple(range(-self.shifts, 0))
        for offset in product((-1, 0, 1), repeat=self.shifts):
            peak &= (table >= table.roll(offset, dims)).flatten(-self.shifts)
        heights, places = match.masked_fill(~peak, -math.inf).topk(min(_PEAKS, len(trials) // 2))
        highest = match.argmax(-1, keepdim=True)  # of equal peaks the first, which topk does not promise
        return trials[torch.cat([highest, torch.where(heights.isfinite(), places, highest)], -1)]

    def follow(self, marks: Tensor) -> Tensor:
        """The highest peak at first, then always the nearest."""
        periods, runs = self.periods(), torch.arange(len(marks), device=marks.device)
        path = [torch.remainder(marks[:, 0, 0] + periods / 2, periods) - periods / 2]
        for peaks in marks[:, 1:].unbind(1):
            moves = torch.remainder(peaks - path[-1][:, None] + periods / 2, periods) - periods / 2
            path.append(path[-1] + moves[runs, (moves / periods).square().sum(-1).argmin(1)])
        return torch.stack(path, 1)

    def settle(self, u: Tensor, shift: Tensor) -> Tensor:
        periods, tangents = self.periods(), self.tangents()
        cell = periods / u.new_tensor(periodic_shape(self.layout.grid))
        for iteration in range(50):
            aligned = self.move(u, -shift)
            slopes = [self.layout.dot(slope, tangents) for slope in self.slopes(aligned)]
            change = torch.linalg.solve_ex(torch.stack(slopes, -1), -self.layout.dot(aligned, tangents))[0]
            change = torch.maximum(torch.minimum(change.nan_to_num(), cell / 2), -cell / 2)
            shift = shift + change
            if iteration and bool((change.abs() < 1e-11 * periods).all()):  # second derivatives need two
                break
        return shift

    def _correlate(self, u: Tensor, trials: Tensor) -> Tensor:
        """(..., trial): inner products with the template, shifted by each whole number of cells."""
        grid = self.layout.grid
        if not all(isinstance(axis, SpectralAxis) for _, axis in periodic_axes(grid)):
            moved = (self.move(self.profile[None], block) for block in trials.split(256))
            return torch.cat([self.layout.dot(u, block) for block in moved], -1)
        dims = periodic_dims(grid)
        spectrum = torch.fft.rfftn(u, dim=dims) * torch.fft.rfftn(self.profile * grid.weights, dim=dims).conj()
        others = [dim for dim in range(-self.profile.ndim, 0) if dim not in dims]
        return torch.fft.irfftn(spectrum.sum(others, keepdim=True), periodic_shape(grid), dims).flatten(
            -self.profile.ndim
        )
