"""What the data's spectrum shows: its white noise, and the wavenumbers that stand above that.

A flat tail is noise if most snapshots have it, and it does not follow from the snapshot before. A random start is
therefore no noise, and the snapshots in which its fine waves are still dying fast are not fitted.
"""

import torch
from torch import Tensor

from ..pde.spectral import Spectral

_NOISY = 1e-4  # of the RMS; less than this is as likely a solver's own tail, and does no harm
_STANDS_OUT = 14.0  # times the noise's power, which one noisy mode in a million reaches
_FINE = 0.6  # of the grid's highest wavenumber: the tail of the spectrum lies beyond it
_FEWEST_MODES = 4  # for a median that says whether the very end of the spectrum is flat
_SAME_LEVEL = 4.0  # the ratio within which the powers of two snapshots' tails may be those of one noise
_PREDICTABLE = 0.2  # the share of a tail's power that the snapshot before may explain, beyond chance, if it is noise
_ABRUPT = 10.0  # the fall in a tail's power from one snapshot to the next that the sampling cannot follow
_FLAT = 1e-3  # of a field's training RMS: with less variation than this, its finest waves may be only rounding error


def band_fraction(spectral: Spectral) -> Tensor:
    """Return each mode's wavenumber (*k) as a fraction of the grid's highest, along the axis where that is most."""
    shares = [2 * n.abs() / size for n, size in zip(spectral.harmonics, spectral.shape, strict=True)]
    return torch.stack(shares).amax(0)


def _tail_power(spectral: Spectral, spectra: Tensor) -> Tensor:
    """Return the mean power (snapshot, field) of the fine waves of spectra (snapshot, field, *k)."""
    return spectra[:, :, band_fraction(spectral) * spectral.resolved > _FINE].abs().square().mean(2)


def is_abrupt(spectral: Spectral, pair: Tensor) -> bool:
    """Whether the first of two consecutive spectra has fine waves that are all but gone in the second."""
    before, after = _tail_power(spectral, pair)
    matters = before * spectral.resolved.numel() > _NOISY**2 * pair[0].flatten(1)[:, 1:].abs().square().sum(1)
    return bool((matters & (before > _ABRUPT * after) & (pair[0].flatten(1)[:, 0].abs() * 1e-12 < before.sqrt())).any())


def noise_floor(spectral: Spectral, spectra: Tensor, series: Tensor) -> Tensor:
    """Return the power (field,) of one mode of white noise, or 0 for a field that has none.

    Noise makes a flat tail in most of the `spectra` (snapshot, field, *k), and is drawn afresh for each of the
    consecutive spectra in `series`. A random start makes a flat tail too, but that fades or follows from the last.
    """
    far = band_fraction(spectral) * spectral.resolved
    inner, outer = (far > _FINE) & (far <= 0.8), far > 0.8
    if not bool(inner.any() & outer.any()):
        return far.new_zeros(spectra.shape[1])
    level = _tail_power(spectral, spectra)
    usual = (level <= _SAME_LEVEL * level.median(0).values).double()
    power = torch.einsum("sf,sf...->f...", usual / usual.sum(0), spectra.abs().square())
    floor = power[:, outer].median(1).values
    is_flat = _are_level(power, inner, outer, 2.0)
    if min(int((half := outer & (far > 0.9)).sum()), int((outer & ~half).sum())) >= _FEWEST_MODES:
        is_flat |= _are_level(power, half, outer & ~half, 1.25)  # the signal may reach into the inner part
    before, after = series[:-1, :, outer], series[1:, :, outer]
    sizes = before.abs().square().sum(0) * after.abs().square().sum(0)
    explained = ((before.conj() * after).sum(0).abs().square() / sizes).mean(1)
    fresh = explained < 1 / len(before) + _PREDICTABLE
    matters = floor * far.numel() > _NOISY**2 * power.flatten(1)[:, 1:].sum(1)
    return floor * (is_flat & fresh & matters)


def _are_level(power: Tensor, these: Tensor, those: Tensor, ratio: float) -> Tensor:
    """Return for each field whether the median powers of two sets of modes agree within this ratio."""
    first, second = (power[:, modes].median(1).values for modes in (these, those))
    return (first < ratio * second) & (second < ratio * first)


def signal_edge(spectral: Spectral, u_hat: Tensor, floor: Tensor) -> Tensor:
    """Return for each of the spectra (member, field, *k) the `band_fraction` beyond which it has only noise."""
    far = band_fraction(spectral)
    clear = ~(u_hat.detach().abs().square() <= _STANDS_OUT * floor.reshape(-1, *[1] * far.ndim))
    return 1.1 * (far * clear).flatten(1).amax(1)


def cut_beyond(spectral: Spectral, u_hat: Tensor, edge: Tensor) -> Tensor:
    """Return spectra (member, field, *k) without the modes whose `band_fraction` is past each member's edge."""
    return u_hat * (band_fraction(spectral) <= edge.reshape(-1, *[1] * (u_hat.ndim - 1)))


def denoised(spectral: Spectral, u_hat: Tensor, floor: Tensor) -> Tensor:
    """Return spectra (member, field, *k) without the modes beyond the last that stands out from the noise."""
    return cut_beyond(spectral, u_hat, signal_edge(spectral, u_hat, floor)) if bool(floor.any()) else u_hat


def has_noise(spectral: Spectral, u_hat: Tensor, floor: Tensor) -> Tensor:
    """Return for each of the spectra (member, field, *k) whether its fine waves are as strong as this noise."""
    level = _tail_power(spectral, u_hat.detach())
    return (((level < _SAME_LEVEL * floor) & (floor < _SAME_LEVEL * level)) | (floor == 0)).all(1)


def finest(spectral: Spectral) -> Tensor:
    """Return which modes (*k) are in the outer tenth of the wavenumbers, the Nyquist modes included."""
    far = band_fraction(spectral)
    return far >= 0.9 * (far * spectral.resolved).max()


def tail_share(spectral: Spectral, power: Tensor) -> Tensor:
    """Return the RMS of the finest modes over that of all that varies in space, from scaled powers (..., *k)."""
    varying = (power * (band_fraction(spectral) > 0)).sum(spectral.dims)
    return ((power * finest(spectral)).sum(spectral.dims) / varying.clamp(min=_FLAT**2)).nan_to_num().sqrt()
