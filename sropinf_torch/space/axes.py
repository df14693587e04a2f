"""One spatial axis: its points, its quadrature and, if it is periodic, its shift and derivative.

Periodic axes act on the last dimension of a real tensor.
"""

import math

import numpy as np
import torch
from torch import Tensor


class Axis:
    """A bounded axis. The weights sum to 1, so that inner products are means."""

    def __init__(self, x: Tensor, weights: Tensor) -> None:
        self.x = x
        self.weights = weights / weights.sum()


class PeriodicAxis(Axis):
    def __init__(self, x: Tensor, weights: Tensor, length: float) -> None:
        super().__init__(x, weights)
        self.length = length

    def shift(self, u: Tensor, amount: Tensor) -> Tensor:
        """Return u(x - amount). `amount` broadcasts against `u` and has a last dimension of 1."""
        raise NotImplementedError

    def derivative(self, u: Tensor) -> Tensor:
        raise NotImplementedError


class SpectralAxis(PeriodicAxis):
    """Even points, an even or odd number of them, joined by their Fourier series."""

    def __init__(self, x: Tensor, length: float) -> None:
        super().__init__(x, torch.ones_like(x), length)
        harmonics = torch.arange(len(x) // 2 + 1, dtype=x.dtype, device=x.device)
        self.wavenumbers = harmonics * (2 * math.pi / length)
        # On the grid the Nyquist wave has no sine part. Not every FFT library ignores one.
        self._has_sine = (2 * harmonics != len(x)).to(x.dtype)

    def superposed(self, a: Tensor, modes: Tensor, amount: Tensor) -> Tensor:
        """Return shift(a @ modes, amount), for a (..., mode), modes (mode, channel, point) and amount (..., 1).

        It transforms the modes and not the fields, and takes most of its sines and cosines from products.
        """
        count = len(self.wavenumbers)
        side = math.isqrt(count - 1) + 1
        angles = self.wavenumbers[::side] * amount, self.wavenumbers[:side] * amount
        coarse, fine = (torch.complex(angle.cos(), -angle.sin()) for angle in angles)
        turn = (coarse[..., None] * fine[..., None, :]).flatten(-2)[..., None, :count]
        spectra = torch.view_as_real(torch.fft.rfft(modes) / len(self.x))
        waves = torch.view_as_complex(torch.tensordot(a, spectra, 1)).mul_(turn)
        if len(self.x) % 2 == 0:
            waves.imag[..., -1] = 0
        return torch.fft.irfft(waves, n=len(self.x), norm="forward")

    def shift(self, u: Tensor, amount: Tensor) -> Tensor:
        angle = self.wavenumbers * amount
        turn = torch.complex(torch.cos(angle), -self._has_sine * torch.sin(angle))
        return torch.fft.irfft(torch.fft.rfft(u) * turn, n=len(self.x))

    def derivative(self, u: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(u) * (1j * self.wavenumbers * self._has_sine), n=len(self.x))


class SplineAxis(PeriodicAxis):
    """Any increasing points, joined by a periodic cubic spline."""

    def __init__(self, x: Tensor, length: float) -> None:
        self._gaps = right = torch.diff(x, append=x[:1] + length)
        left = right.roll(1)
        eye = torch.eye(len(x), dtype=x.dtype, device=x.device)
        after, before = eye.roll(1, 1), eye.roll(-1, 1)
        # A continuous slope ties the curvatures m at the points to the values u: bend m = jump u.
        bend = (left[:, None] * (before + 2 * eye) + right[:, None] * (after + 2 * eye)) / 6
        jump = (after - eye) / right[:, None] - (eye - before) / left[:, None]
        self._curvature = torch.linalg.solve(bend, jump).T
        trapezoid = (left + right) / 2
        exact = trapezoid - self._curvature @ (left**3 + right**3) / 24
        # Very uneven points give the spline's own integral negative weights, which define no norm.
        super().__init__(x, exact if bool((exact > 0).all()) else trapezoid, length)

    def shift(self, u: Tensor, amount: Tensor) -> Tensor:
        return self.at(u, self.x - amount)

    def at(self, u: Tensor, where: Tensor) -> Tensor:
        """Return the values at the places `where`, whose leading dimensions broadcast against those of `u`."""
        offsets = self.x - self.x[0]
        where = torch.remainder(where - self.x[0], self.length)
        cell = (torch.searchsorted(offsets, where.detach().contiguous(), right=True) - 1).clamp(min=0)
        gap = self._gaps[cell]
        ahead = (where - offsets[cell]) / gap
        leading = np.broadcast_shapes(u.shape[:-1], where.shape[:-1])
        u, curvature, cell = (values.expand(*leading, -1) for values in (u, u @ self._curvature, cell))

        def part(index: Tensor, share: Tensor) -> Tensor:
            return share * (u.gather(-1, index) + (share**2 - 1) * gap**2 / 6 * curvature.gather(-1, index))

        return part(cell, 1 - ahead) + part((cell + 1) % len(self.x), ahead)

    def derivative(self, u: Tensor) -> Tensor:
        curvature = u @ self._curvature
        secant = (u.roll(-1, -1) - u) / self._gaps
        return secant - self._gaps * (2 * curvature + curvature.roll(-1, -1)) / 6
