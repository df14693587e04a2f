"""Fourier waves as the template."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..space.grid import Grid, periodic_axes, periodic_dims, wave_phase
from ..space.layout import Layout
from ..space.symmetry import Names, periodic_along
from .template import Template

Harmonic = tuple[int, ...]  # one whole number for each axis that is shifted


@dataclass(frozen=True)
class HarmonicTemplate(Template):
    """One Fourier wave per shifted axis, cos(k . (x - x[0])) for a scalar field. Its fit has a closed form."""

    harmonics: tuple[Harmonic, ...]
    waves: Tensor  # (wave, 2, channel, *space): each wave, and the same a quarter period on

    @classmethod
    def of(cls, layout: Layout, axes: Names, harmonics: tuple[Harmonic, ...], profiles: Tensor) -> "HarmonicTemplate":
        """The real and imaginary parts of p exp(i k . x), for profiles p as `leading_profiles` gives them."""
        grid = periodic_along(layout.grid, axes)
        root = _root_across(grid)
        waves = [
            torch.polar(torch.ones_like(grid.weights), wave_phase(grid, harmonic)) * (p.view(-1, *root.shape) / root)
            for harmonic, p in zip(harmonics, profiles, strict=True)
        ]
        parts = torch.stack([torch.stack([wave.real, wave.imag]) for wave in waves])
        return cls(layout, harmonics, parts, symmetries=axes)

    @property
    def setting(self) -> object:
        return self.harmonics[0][0] if self.shifts == 1 else [list(harmonic) for harmonic in self.harmonics]

    def wavevectors(self) -> Tensor:
        return 2 * math.pi * self.waves.new_tensor(self.harmonics) / self.periods()

    def wavelengths(self) -> Tensor:
        return 2 * math.pi / self.wavevectors().abs().amax(0)

    def tangents(self) -> Tensor:
        return -torch.tensordot(self.wavevectors().T, self.waves[:, 1], 1)

    def phase_strength(self, u: Tensor) -> Tensor:
        return torch.minimum(self._amplitudes(u).norm(dim=-1).amin(-1), super().phase_strength(u))

    def marks(self, u: Tensor) -> Tensor:
        cosine, sine = self._amplitudes(u).unbind(-1)
        return self.marks_at(torch.atan2(sine, cosine))

    def marks_at(self, phases: Tensor) -> Tensor:
        """From the waves' phases (..., wave)."""
        return phases[..., None, :] @ torch.linalg.inv(self.wavevectors()).T

    def follow(self, marks: Tensor) -> Tensor:
        phase = marks[:, :, 0].detach() @ self.wavevectors().T
        turns = torch.round(torch.diff(phase, dim=1, prepend=phase[:, :1]) / (2 * math.pi))
        return (marks - self.marks_at(2 * math.pi * turns.cumsum(1)))[:, :, 0]

    def branches(self) -> Tensor:
        count = abs(round(np.linalg.det(self.harmonics)))
        steps = np.zeros((1, self.shifts), int)
        # In counts of period / count, each column of the inverse turns one wave once and no other.
        for turn in np.rint(count * np.linalg.inv(self.harmonics)).astype(int).T:
            steps = np.unique((steps + np.arange(count)[:, None, None] * turn).reshape(-1, self.shifts) % count, axis=0)
        return self.waves.new_tensor(steps) / count * self.periods()

    def _amplitudes(self, u: Tensor) -> Tensor:
        return self.layout.dot(u, self.waves.flatten(0, 1)).unflatten(-1, (-1, 2))


def wave_profiles(grid: Grid, u: Tensor, harmonics: Sequence[Harmonic]) -> Tensor:
    """(row, wave, point): each harmonic's coefficient in the fields, across the channels and any bounded axes.

    They are weighted so that plain sums over the points are inner products. Axis by axis, this costs little
    however many harmonics there are.
    """
    picks = []
    for (dim, axis), counts in reversed(list(zip(periodic_axes(grid), zip(*harmonics, strict=True), strict=True))):
        used = sorted(set(counts))
        angles = (axis.x - axis.x[0])[:, None] * axis.x.new_tensor(used) * (2 * math.pi / axis.length)
        waves, line = torch.polar(axis.weights[:, None].expand_as(angles), -angles), u.movedim(dim, -1)
        if line.is_complex():
            line = line @ waves
        else:
            line = torch.view_as_complex((line @ torch.view_as_real(waves).flatten(1)).unflatten(-1, (-1, 2)))
        u = line.movedim(-1, dim)
        picks.append(torch.tensor([used.index(count) for count in counts], device=u.device))
    table = (u * _root_across(grid)).movedim(periodic_dims(grid)[::-1], list(range(len(picks))))
    return table[tuple(picks)].transpose(0, 1).flatten(2)


def leading_profiles(profiles: Tensor) -> Tensor:
    """(wave, point): the unit profile that carries most of each harmonic in some rows of `wave_profiles`.

    A flat profile would miss fields that cancel, such as one that is odd across a channel.
    """
    leading = torch.linalg.svd(profiles.permute(1, 2, 0), full_matrices=False)[0][..., 0]
    # The phase is arbitrary. Make the first large entry real, a choice that rounding does not upset.
    large = leading.abs() >= 0.5 * leading.abs().amax(1, keepdim=True)
    pivot = leading.gather(1, large.int().argmax(1, keepdim=True))
    return (leading * pivot.conj() / pivot.abs()).contiguous()


def _root_across(grid: Grid) -> Tensor:
    """The square root of the bounded axes' weights, with a length of 1 along the periodic ones."""
    return grid.weights.sum(periodic_dims(grid), keepdim=True).sqrt()
