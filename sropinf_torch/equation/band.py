"""What the data's spectrum shows: its white noise, and the wavenumbers that stand above that."""

import torch
from torch import Tensor

from ..pde.spectral import Spectral

_NOISY = 1e-4  # of the RMS; less than this is as likely a solver's own tail, and does no harm
_STANDS_OUT = 14.0  # times the noise's power, which one noisy mode in a million reaches


def band_fraction(spectral: Spectral) -> Tensor:
    """Return each mode's wavenumber (*k) as a fraction of the grid's highest, along the axis where that is most."""
    shares = [2 * n.abs() / size for n, size in zip(spectral.harmonics, spectral.shape, strict=True)]
    return torch.stack(shares).amax(0)


def noise_floor(spectral: Spectral, power: Tensor, series: Tensor) -> Tensor:
    """(field,): the power of one mode of white noise, or 0 unless the spectrum's tail is flat and rough in time.

    `power` is (field, *k), and `series` holds the spectra of some consecutive snapshots.
    """
    far = band_fraction(spectral) * spectral.resolved
    inner, outer = (far > 0.6) & (far <= 0.8), far > 0.8
    if not bool(inner.any() & outer.any()):
        return power.new_zeros(len(power))
    floor, beside = power[:, outer].median(1).values, power[:, inner].median(1).values
    tail = series[:, :, outer]
    rough = torch.diff(tail, dim=0).abs().square().mean((0, 2)) > tail.abs().square().mean((0, 2))
    matters = floor * far.numel() > _NOISY**2 * power.flatten(1)[:, 1:].sum(1)
    return floor * ((beside < 2 * floor) & (floor < 2 * beside) & rough & matters)


def denoised(spectral: Spectral, u_hat: Tensor, floor: Tensor) -> Tensor:
    """Spectra (member, field, *k) without the modes beyond the last that stands out from the noise."""
    if not bool(floor.any()):
        return u_hat
    far = band_fraction(spectral)
    clear = ~(u_hat.detach().abs().square() <= _STANDS_OUT * floor.reshape(-1, *[1] * far.ndim))
    last = (far * clear).flatten(1).amax(1).reshape(-1, *[1] * (u_hat.ndim - 1))
    return u_hat * (far <= 1.1 * last)


def tail_share(spectral: Spectral, power: Tensor) -> Tensor:
    """From powers (..., *k), the RMS of the outer tenth of the modes, against that of all that varies in space."""
    far = band_fraction(spectral)
    edge = far >= 0.9 * (far * spectral.resolved).max()
    return ((power * edge).sum(spectral.dims) / (power * (far > 0)).sum(spectral.dims)).nan_to_num().sqrt()
