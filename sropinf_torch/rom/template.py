"""Template fitting: the shift that best aligns a field with a template (equation 15).

Fields here are a layout's channels, (..., channel, *space). Shifts are (..., shift).
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import torch
from torch import Tensor

from ..space.axes import SpectralAxis
from ..space.grid import periodic_axes, periodic_dims, periodic_shape, shifted, wave_phase
from ..space.layout import Layout
from ..tensors import Device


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

    def tangents(self) -> Tensor:
        """(shift, channel, *space): the template's derivatives, to which aligned fields are orthogonal."""
        return self.layout.grid.weights.new_zeros(0, *self.layout.channel_shape)

    def track(self, u: Tensor) -> Tensor:
        """The shifts of trajectories (trajectory, time, channel, *space), continuous in time."""
        return u.new_zeros(*u.shape[:2], 0)

    def branches(self) -> Tensor:
        """(branch, shift): the shifts that leave the template as it is. Each offers another alignment."""
        return self.layout.grid.weights.new_zeros(1, self.shifts)

    def wavelengths(self) -> Tensor:
        """(shift,): the distance along each axis over which a shift matters."""
        return self.layout.grid.weights.new_tensor(self.layout.grid.periods[: self.shifts])

    def wavevectors(self) -> Tensor:
        """(wave, shift): a whole turn of any of these waves leaves the template as it is."""
        return torch.diag(2 * math.pi / self.wavelengths())

    def grip(self, u: Tensor) -> Tensor:
        """(member,): the size of the part of each field that fixes its phase, along the axis where it is least."""
        sizes = [self.layout.energy(self.layout.grid.derivative(u, axis)).sqrt() for axis in range(self.shifts)]
        return (torch.stack(sizes, -1) * self.wavelengths() / (2 * math.pi)).amin(-1)

    def to(self, device: Device) -> Self:
        tensors = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor | Layout)}
        return replace(self, **tensors)  # type: ignore[arg-type]


@dataclass(frozen=True)
class HarmonicTemplate(Template):
    """One Fourier wave per periodic axis, cos(k . (x - x[0])) for a scalar field. Its fit has a closed form."""

    harmonics: tuple[tuple[int, ...], ...]  # (wave, periodic axis)
    waves: Tensor  # (wave, 2, channel, *space): each wave, and the same a quarter period on

    @classmethod
    def of(cls, layout: Layout, harmonics: tuple[tuple[int, ...], ...], u: Tensor) -> "HarmonicTemplate":
        return cls(layout, harmonics, torch.stack([leading_wave(layout, harmonic, u) for harmonic in harmonics]))

    @property
    def shifts(self) -> int:
        return len(self.harmonics)

    @property
    def setting(self) -> object:
        return self.harmonics[0][0] if self.shifts == 1 else [list(harmonic) for harmonic in self.harmonics]

    def wavevectors(self) -> Tensor:
        return 2 * math.pi * self.waves.new_tensor(self.harmonics) / super().wavelengths()

    def wavelengths(self) -> Tensor:
        return 2 * math.pi / self.wavevectors().abs().amax(0)

    def tangents(self) -> Tensor:
        return -torch.tensordot(self.wavevectors().T, self.waves[:, 1], 1)

    def grip(self, u: Tensor) -> Tensor:
        amplitudes = self.layout.dot(u, self.waves.flatten(0, 1)).unflatten(-1, (-1, 2)).norm(dim=-1)
        return torch.minimum(amplitudes.amin(-1), super().grip(u))

    def track(self, u: Tensor) -> Tensor:
        phase = torch.atan2(self.layout.dot(u, self.waves[:, 1]), self.layout.dot(u, self.waves[:, 0]))
        turns = torch.round(torch.diff(phase.detach(), dim=1, prepend=phase.detach()[:, :1]) / (2 * math.pi))
        return (phase - 2 * math.pi * turns.cumsum(1)) @ torch.linalg.inv(self.wavevectors()).T

    def branches(self) -> Tensor:
        h = self.harmonics
        count = abs(h[0][0] if self.shifts == 1 else h[0][0] * h[1][1] - h[0][1] * h[1][0])
        steps = [
            step
            for step in product(range(count), repeat=self.shifts)
            if all(sum(k * n for k, n in zip(harmonic, step, strict=True)) % count == 0 for harmonic in h)
        ]
        return self.waves.new_tensor(steps) / count * super().wavelengths()


def leading_wave(layout: Layout, harmonic: tuple[int, ...], u: Tensor) -> Tensor:
    """(2, channel, *space): the real and imaginary parts of p exp(i k . x).

    The profile p, across the channels and any bounded axis, is the one that carries most of this harmonic in
    the snapshots `u`. A flat profile would miss fields that cancel, such as one that is odd across a channel.
    """
    grid = layout.grid
    wave = torch.polar(torch.ones_like(grid.weights), wave_phase(grid, harmonic)).expand(layout.channel_shape)
    periodic = periodic_dims(grid)
    if layout.channel_shape[0] > 1 or None in grid.length:
        weights = grid.weights.sum(periodic, keepdim=True)
        parts = [(u * (part * grid.weights)).sum(periodic, keepdim=True) for part in (wave.real, -wave.imag)]
        rows = torch.complex(*parts) / weights.sqrt()
        leading = torch.linalg.eigh(rows.flatten(1).T @ rows.flatten(1).conj())[1][:, -1]
        # The phase is arbitrary. Make the first large entry real, a choice that rounding does not upset.
        pivot = leading[(leading.abs() >= 0.5 * leading.abs().max()).int().argmax()]
        wave = wave * (leading * pivot.conj() / pivot.abs()).reshape(rows.shape[1:]) / weights.sqrt()
    return torch.stack([wave.real, wave.imag])


@dataclass(frozen=True)
class ProfileTemplate(Template):
    """Any field as the template. The fit searches the grid's shifts, then Newton's method finishes it."""

    profile: Tensor  # (channel, *space)

    @property
    def shifts(self) -> int:
        return len(self.layout.grid.periods)

    @property
    def setting(self) -> object:
        return "profile"

    def tangents(self) -> Tensor:
        return torch.stack([self.layout.grid.derivative(self.profile, axis) for axis in range(self.shifts)])

    def track(self, u: Tensor) -> Tensor:
        periods = self.wavelengths()
        shift = self._follow_peaks(u.detach())
        cell = periods / u.new_tensor(periodic_shape(self.layout.grid))
        grid, tangents = self.layout.grid, self.tangents()
        for iteration in range(50):
            aligned = shifted(grid, u, -shift)
            slopes = [self.layout.dot(grid.derivative(aligned, axis), tangents) for axis in range(self.shifts)]
            change = torch.linalg.solve_ex(torch.stack(slopes, -1), -self.layout.dot(aligned, tangents))[0]
            change = torch.maximum(torch.minimum(change.nan_to_num(), cell / 2), -cell / 2)
            shift = shift + change
            if iteration and bool((change.abs() < 1e-11 * periods).all()):  # second derivatives need two
                break
        return shift

    def _correlate(self, u: Tensor, trials: Tensor) -> Tensor:
        """(trajectory, time, trial): inner products with the template, shifted by each whole number of cells."""
        grid = self.layout.grid
        if not all(isinstance(axis, SpectralAxis) for _, axis in periodic_axes(grid)):
            moved = (shifted(grid, self.profile[None], block) for block in trials.split(256))
            return torch.cat([self.layout.dot(u, block) for block in moved], -1)
        dims = periodic_dims(grid)
        spectrum = torch.fft.rfftn(u, dim=dims) * torch.fft.rfftn(self.profile * grid.weights, dim=dims).conj()
        others = [dim for dim in range(-self.profile.ndim, 0) if dim not in dims]
        return torch.fft.irfftn(spectrum.sum(others, keepdim=True), periodic_shape(grid), dims).flatten(2)

    def _follow_peaks(self, u: Tensor) -> Tensor:
        """The highest peak of the correlation at first, then the nearest one that is still high."""
        periods, counts = self.wavelengths(), periodic_shape(self.layout.grid)
        cells = [torch.arange(count, dtype=u.dtype, device=u.device) / count for count in counts]
        trials = torch.cartesian_prod(*cells).reshape(-1, self.shifts) * periods
        match = self._correlate(u, trials)
        match = match - match.mean(-1, keepdim=True)
        peak = match >= 0.5 * match.amax(-1, keepdim=True)
        table, dims = match.unflatten(-1, counts), tuple(range(-self.shifts, 0))
        for offset in product((-1, 0, 1), repeat=self.shifts):
            peak &= (table >= table.roll(offset, dims)).flatten(2)
        path = [torch.remainder(trials[match[:, 0].argmax(-1)] + periods / 2, periods) - periods / 2]
        for allowed in peak[:, 1:].unbind(1):
            moves = torch.remainder(trials - path[-1][:, None] + periods / 2, periods) - periods / 2
            nearest = (moves / periods).square().sum(-1).masked_fill(~allowed, math.inf).argmin(1)
            path.append(path[-1] + moves[torch.arange(len(u), device=u.device), nearest])
        return torch.stack(path, 1)
