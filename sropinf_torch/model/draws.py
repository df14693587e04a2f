"""Random fields and shifts, for when nothing is known of a state."""

import math

import torch
from torch import Tensor

from ..space.layout import Layout


class Draws:
    """Seeded random numbers, which are drawn on the CPU so that every device gets the same."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._generator, self._device = torch.Generator("cpu").manual_seed(seed), device

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float64, device="cpu").to(self._device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu").to(self._device)

    def choice(self, among: int, count: int) -> Tensor:
        """Return `count` indices below `among`, none of which repeats before all have been taken."""
        return self.uniform(among).argsort().repeat(-(-count // among))[:count]


def smooth_channels(layout: Layout, count: int, draws: Draws) -> Tensor:
    """Return random channels (count, channel, *space) of RMS 1, whose waves range from the longest to eight cells."""
    shape, dims = layout.grid.shape, tuple(range(-len(layout.grid.shape), 0))
    noise = draws.normal(count, *layout.channel_shape)
    spectra, fineness = torch.fft.fftn(noise, dim=dims), draws.uniform(count, *[1] * (1 + len(shape)))
    for dim, size in zip(dims, shape, strict=True):
        harmonics = torch.fft.fftfreq(size, 1 / size, dtype=noise.dtype, device=noise.device)
        highest = torch.exp(fineness * math.log(max(size / 8, 1)))
        spectra = spectra * torch.exp(-((harmonics.reshape(-1, *[1] * (-1 - dim)) / highest) ** 2) / 2)
    fields = torch.fft.ifftn(spectra, dim=dims).real
    return fields / fields.square().mean(dims, keepdim=True).sqrt()
