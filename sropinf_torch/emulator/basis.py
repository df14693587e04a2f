"""The emulator's coordinates: Fourier coefficients along the periodic axes, and POD modes across all else."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product

import torch
from torch import Tensor

from ..autodiff import cached_constant
from ..space.layout import Layout
from ..tensors import Device

_NEIGHBOURS = (1, 2)  # Products with these neighbours span those of a field with its first two derivatives.


@dataclass(frozen=True)
class WaveBasis:
    """Maps channels (..., channel, *space) to coordinates (..., wave, mode), whose squares add up to the energy.

    Without a periodic axis there is one wave, and the coordinates are real.
    """

    layout: Layout
    dims: tuple[int, ...]  # the periodic ones, counted from the end
    waves: Tensor  # (wave,): those that are kept, as indices into the flattened spectrum
    modes: Tensor | None  # (wave, mode, value): orthonormal across channels and other axes; None keeps the channels

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.waves), self.layout.channel_shape[0] if self.modes is None else self.modes.shape[1]

    @cached_constant
    def _root(self) -> Tensor:
        """The square root of the quadrature weights across the periodic axes."""
        weights = self.layout.grid.weights
        return (weights.sum(self.dims, keepdim=True) if self.dims else weights).sqrt()

    @cached_property
    def _sizes(self) -> list[int]:
        return [self.layout.grid.shape[dim] for dim in self.dims]

    @cached_property
    def _half(self) -> list[int]:
        """The shape of the spectrum of a real field."""
        return [*self._sizes[:-1], *(size // 2 + 1 for size in self._sizes[-1:])]

    @cached_constant
    def _pairing(self) -> Tensor:
        """(wave, 1): the root of 2 for a wave that stands for its mirror image too, and else 1."""
        last = self.waves % self._half[-1]
        return (1 + ((last > 0) & (2 * last < self._sizes[-1])).double()).sqrt()[:, None]

    @cached_constant
    def _unpairing(self) -> Tensor:
        """Its reciprocal, since dividing complex numbers takes as long as their Fourier transform."""
        return 1 / self._pairing

    @cached_constant
    def _divisor(self) -> Tensor:
        """`_root`, but infinite where it is 0, as under a mask."""
        return self._root.masked_fill(self._root == 0, math.inf)

    @property
    def wave_count(self) -> int:
        """How many waves the grid has, kept or not."""
        return math.prod(self._half)

    @property
    def product_count(self) -> int:
        """How many fields `products` makes."""
        channels = self.layout.channel_shape[0]
        return channels * (channels + 1) // 2 + len(self.dims) * len(_NEIGHBOURS) * channels**2 + channels

    def wavenumbers(self) -> Tensor:
        """Return (axis, wave), in radians per unit length, for those of the axes with waves that are periodic."""
        rows, lengths = [], self.layout.grid.length
        for dim, size, index in zip(self.dims, self._sizes, torch.unravel_index(self.waves, self._half), strict=True):
            if (length := lengths[dim]) is not None:
                rows.append(2 * math.pi / length * torch.where(2 * index > size, index - size, index).double())
        return torch.stack(rows)

    def with_mean(self, steady: bool) -> Tensor:
        """Return (wave, 1, 1): 1 for the waves that have a mean in time, and else 0."""
        return ((self.waves == 0) | steady).double()[:, None, None]

    def spectra(self, u: Tensor) -> Tensor:
        """Map channels, of any number, to (..., wave, value)."""
        space = len(self.layout.grid.shape)
        u = u * self._root if len(self.dims) < space else u
        if not self.dims:
            return u.flatten(-1 - space)[..., None, :]
        first = list(range(-1 - space, -1 - space + len(self.dims)))
        spectrum = torch.fft.rfftn(u, dim=self.dims, norm="forward").movedim(list(self.dims), first)
        spectrum = spectrum.reshape(*u.shape[: -1 - space], self.wave_count, -1)
        return (spectrum if len(self.waves) == self.wave_count else spectrum[..., self.waves, :]) * self._pairing

    def project(self, u: Tensor) -> Tensor:
        spectra = self.spectra(u)
        return spectra if self.modes is None else torch.einsum("...kv,kmv->...km", spectra, self.modes.conj())

    def expand(self, z: Tensor) -> Tensor:
        """Map coordinates back to channels."""
        values = z if self.modes is None else torch.einsum("...km,kmv->...kv", z, self.modes)
        shape, root = self.layout.channel_shape, self._divisor
        if not self.dims:
            return values[..., 0, :].unflatten(-1, shape) / root
        values = values * self._unpairing
        if len(self.waves) < self.wave_count:
            values = values.new_zeros(*z.shape[:-2], self.wave_count, values.shape[-1]).index_copy(
                -2, self.waves, values
            )
        across = [size for dim, size in enumerate(shape, -len(shape)) if dim not in self.dims]
        first = list(range(-len(shape), -len(shape) + len(self.dims)))
        spectrum = values.reshape(*z.shape[:-2], *self._half, *across).movedim(first, list(self.dims))
        u = torch.fft.irfftn(spectrum, self._sizes, self.dims, norm="forward")
        return u / root if len(across) > 1 else u

    def products(self, z: Tensor) -> Tensor:
        """Return (..., wave, product): the coordinates of products of the channels, which commute with shifts.

        They are those of each two channels, at one point and at neighbours along each periodic axis, and of each
        channel with the sum of their squares.
        """
        u, axis = self.expand(z), -len(self.layout.channel_shape)
        channels = u.unbind(axis)
        fields = [a * b for a, b in combinations_with_replacement(channels, 2)]
        for dim, distance, b in product(self.dims, _NEIGHBOURS, channels):
            neighbour = b.roll(distance, dim)
            fields += [a * neighbour for a in channels]
        squares = u.square().sum(axis)
        spectra = self.spectra(torch.stack(fields + [squares * a for a in channels], axis))
        if self.modes is None:
            return spectra
        profiles = self.modes.unflatten(-1, (len(channels), -1)).sum(-2).conj()
        spectra = spectra.unflatten(-1, (-1, profiles.shape[-1]))
        return torch.einsum("...kqv,kmv->...kqm", spectra, profiles).flatten(-2)

    def rotated(self, modes: Tensor) -> "WaveBasis":
        """Return the basis whose modes are these combinations (wave, new, old) of the present ones."""
        return replace(self, modes=modes if self.modes is None else modes @ self.modes)

    def to(self, device: Device) -> "WaveBasis":
        modes = None if self.modes is None else self.modes.to(device)
        return WaveBasis(self.layout.to(device), self.dims, self.waves.to(device), modes)
