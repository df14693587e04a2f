"""Fourier transforms on an even, periodic grid, and on a finer one where products do not alias."""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..tensors import Device


class Spectral:
    """Spectra hold Fourier coefficients. Those of real fields keep half of the last axis.

    Attributes:
        harmonics, k: (axis, *k), the whole numbers of waves in a period, and the wavenumbers.
        resolved: (*k), False on the Nyquist mode. It has no derivative on the grid, so it is kept at zero.
    """

    def __init__(
        self, shape: Sequence[int], periods: Sequence[float], degree: int, is_complex: bool, device: Device
    ) -> None:
        self.shape, self.periods, self.is_complex = tuple(shape), tuple(periods), is_complex
        self.dims = tuple(range(-len(shape), 0))
        self._fine = tuple(next_fast_len(math.ceil(size * (degree + 1) / 2), real=True) for size in shape)
        counts = [torch.arange(size, dtype=torch.float64, device=device) for size in shape]
        counts = [torch.where(2 * n > len(n), n - len(n), n) for n in counts]
        counts[-1] = counts[-1] if is_complex else counts[-1][: shape[-1] // 2 + 1]
        self.harmonics = torch.stack(torch.meshgrid(counts, indexing="ij"))
        self.k = torch.stack([n * (2 * math.pi / period) for n, period in zip(self.harmonics, periods, strict=True)])
        self.resolved = torch.stack([2 * n != size for n, size in zip(self.harmonics, shape, strict=True)]).all(0)

    def forward(self, u: Tensor) -> Tensor:
        return self.transform(u) * self.resolved

    def backward(self, u_hat: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        """The values on this grid, or on a finer one."""
        return self._values(u_hat * self.resolved, shape or self.shape)

    def to_grid(self, u_hat: Tensor) -> Tensor:
        return self._values(u_hat, self._fine)

    def to_spectrum(self, values: Tensor) -> Tensor:
        if len(self.dims) == 1 or self.is_complex:
            return self.cut(self.transform(values))
        # Along the other axes, only what is kept of the last needs a transform.
        kept = torch.fft.rfft(values, norm="forward")[..., : self.resolved.shape[-1]]
        return self.cut(torch.fft.fftn(kept, dim=self.dims[:-1], norm="forward"))

    def real(self, u_hat: Tensor) -> Tensor:
        """The spectrum of the real part, unless the field is complex.

        With several axes, both k and -k are held where the last wavenumber is zero. Rounding gives them an imaginary
        field, which no product sees, so an unstable linear term would let it grow for ever.
        """
        if len(self.dims) == 1 or self.is_complex:
            return u_hat
        first, others = u_hat[..., :1], self.dims[:-1]
        mirror = first.flip(others).roll([1] * len(others), others).conj()
        return torch.cat([(first + mirror) / 2, u_hat[..., 1:]], -1)

    def cut(self, u_hat: Tensor) -> Tensor:
        """The part of a finer grid's spectrum that this grid holds."""
        for dim, size in zip(self.dims, self.resolved.shape, strict=True):
            if dim == -1 and not self.is_complex:
                u_hat = u_hat[..., :size]
            else:
                high = (size - 1) // 2
                u_hat = torch.cat([u_hat.narrow(dim, 0, size - high), u_hat.narrow(dim, -high, high)], dim)
        return u_hat

    def transform(self, u: Tensor) -> Tensor:
        """Return the whole spectrum of values on any grid, with its Nyquist modes."""
        return (torch.fft.fftn if self.is_complex else torch.fft.rfftn)(u, dim=self.dims, norm="forward")

    def _values(self, u_hat: Tensor, shape: tuple[int, ...]) -> Tensor:
        # Where an axis has negative harmonics, the zeros go between them and the positive ones.
        for dim in self.dims[: None if self.is_complex else -1]:
            low, high = u_hat.tensor_split([self.shape[dim] // 2 + 1], dim)
            gap = list(u_hat.shape)
            gap[dim] = shape[dim] - self.shape[dim]
            u_hat = torch.cat([low, u_hat.new_zeros(gap), high], dim)
            u_hat = torch.fft.ifft(u_hat, dim=dim, norm="forward")
        return u_hat if self.is_complex else torch.fft.irfft(u_hat, shape[-1], norm="forward")
