"""The snapshots as identification sees them: spectra about the mean, on the smallest grid that holds their signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..integrate.signal import Signal
from ..pde.spectral import Spectral
from ..space.snapshots import Snapshots
from ..tensors import evenly, to_numpy
from .band import band_fraction, is_abrupt, noise_floor, tail_share

HELD = 0.25  # the share of each trajectory's snapshots, at its end, that only validates
FEWEST = 5  # snapshots to fit on
_FAINT = 1e-10  # a mode this weak, against the strongest, is left out
_MOST_VALUES = 2**22  # of the snapshots that the spectrum is taken from
_MOST_RUNS = 64
_LANDMARKS, _LANDMARK_VALUES = 64, 2**18  # The equation keeps this many snapshots, but no more than 2 MB of them.


@dataclass(frozen=True)
class ObservedRun:
    t: Tensor
    read: Callable[..., Tensor]  # `Snapshots.read`, for this run
    theta: Tensor  # (time, q): 1, then the parameters
    first: int  # the snapshots from `first` to before `seen` may be fitted
    seen: int


@dataclass(frozen=True)
class TrainingData:
    runs: list[ObservedRun]
    has_inputs: bool
    has_rates: bool
    has_gaps: bool
    full: Spectral
    spectral: Spectral  # the working grid
    time_mean: Tensor  # ([field,] *space)
    landmarks: Tensor  # (landmark, [field,] *space): a sample of the snapshots
    mean: np.ndarray  # (field,)
    scales: Tensor  # (field,): the RMS about the mean
    noise: Tensor  # (field,): its power in one mode
    band: Tensor  # (*k): the modes that hold signal
    motion: Tensor  # (*k): each mode's power about its mean in time, less the noise, with the fields scaled
    tail_share: float

    @classmethod
    def of(cls, data: Snapshots) -> "TrainingData":
        grid = data.grid
        full = Spectral(grid.shape, grid.periods, 1, data.store.is_complex, grid.device)
        runs = _runs(data, full)
        each = max(2, max(8, _MOST_VALUES // math.prod(data.store.shape)) // len(runs))
        some = torch.cat([run.read([run.first + i for i in evenly(run.seen - run.first, each)]) for run in runs])
        landmarks = some[evenly(len(some), min(_LANDMARKS, _LANDMARK_VALUES // some[0].numel()))]
        time_mean, some = some.mean(0), some.reshape(len(some), -1, *grid.shape)
        mean = some.transpose(0, 1).flatten(1).mean(1)
        spectra = full.forward(some - _by_field(mean, full))
        scales = some.transpose(0, 1).flatten(1).std(1)
        scales = torch.where(scales > 1e-14 * mean.abs(), scales, mean.abs() + (mean == 0))
        power = spectra.abs().square().mean(0)
        series = runs[0].read(slice(max(runs[0].first, runs[0].seen - 32), runs[0].seen))
        noise = noise_floor(full, spectra, full.forward(series.reshape(len(series), -1, *grid.shape)))
        floor, units = (_by_field(values, full) for values in (noise, scales**2))
        # The mean power of a mode that holds only noise scatters less, the more snapshots there are.
        signal = (power - floor) * (power > floor * (1.5 + 5 / len(some) ** 0.5 + 10 / len(some))) / units
        clear = signal.sum(0) > _FAINT**2 * signal.max()
        highest = [int((n.abs() * clear).max()) for n in full.harmonics]
        room = 1.0
        if bool(noise.any()):
            # Noise hides modes that still take part. A false cubic term shows only in the main wave's third harmonic.
            main = signal.sum(0).argmax()
            tops = zip(highest, full.harmonics, strict=True)
            room, highest = 1.3, [max(top, 3 * int(n.flatten()[main].abs())) for top, n in tops]
        shape = [
            min(size, 2 * next_fast_len(int(room * n) + 2, True)) for size, n in zip(grid.shape, highest, strict=True)
        ]
        spectral = Spectral(shape, grid.periods, 3, data.store.is_complex, grid.device)
        band = torch.stack([n.abs() <= top for n, top in zip(spectral.harmonics, highest, strict=True)]).all(0)
        moving = ((spectra - spectra.mean(0)).abs().square().mean(0) - floor).clamp(min=0) * (signal > 0) / units
        return cls(
            runs=runs,
            has_inputs=data.parameters is not None and data.parameters.ndim == 3,
            has_rates=data.store.has_rates,
            has_gaps=data.unfilled is not None,
            full=full,
            spectral=spectral,
            time_mean=time_mean,
            landmarks=landmarks,
            mean=to_numpy(mean),
            scales=scales,
            noise=noise if data.unfilled is None else noise / _measured_share(runs[0], len(mean)),
            band=band & spectral.resolved,
            motion=spectral.cut(moving.sum(0)),
            tail_share=float(tail_share(full, signal).max()),
        )

    def spectra(self, u: Tensor, centred: bool = True) -> Tensor:
        """Return the spectra (snapshot, field, *k) on the working grid of fields (snapshot, [field,] *space)."""
        u = u.reshape(len(u), -1, *self.full.shape)
        u = u - _by_field(torch.as_tensor(self.mean, device=u.device), self.full) if centred else u
        return self.spectral.cut(self.full.forward(u)) * self.band

    def measured(self, run: int, times: slice | list[int]) -> Tensor:
        """Return snapshots (time, field, *space) with NaN in their gaps."""
        return self.runs[run].read(times, filled=False).reshape(-1, len(self.mean), *self.full.shape)

    def measured_miss(self, spectra: Tensor, truth: Tensor) -> Tensor:
        """Return spectra (..., field, *k) about the mean less fields with gaps, in which nothing is missed.

        The other points count for more, so that white noise keeps its power.
        """
        truth = truth - _by_field(torch.as_tensor(self.mean, device=truth.device), self.full)
        gaps = truth.isnan()
        miss = (self.spectral.backward(spectra, self.full.shape) - truth).masked_fill(gaps, 0)
        share = (~gaps).double().mean(self.full.dims, keepdim=True)
        return self.spectral.cut(self.full.forward(miss / share.sqrt())) * self.band

    @property
    def weights(self) -> Tensor:
        """The factors (field, *k) that make the norm of a spectrum its RMS, relative to the field's."""
        twice = 1 + (self.spectral.harmonics[-1] > 0) * (not self.spectral.is_complex)  # half of a real field's
        return self.band * twice.double().sqrt() / _by_field(self.scales, self.spectral)

    @property
    def noise_size(self) -> float:
        """The norm, under `weights`, of the noise in one snapshot."""
        return float((self.weights.square() * _by_field(self.noise, self.spectral)).sum().sqrt())

    @property
    def signal_edge(self) -> float:
        """The `band_fraction`, on the data's own grid, of the finest waves that hold signal."""
        return float((self.spectral.cut(band_fraction(self.full)) * self.band).max())

    @property
    def noise_share(self) -> float:
        """The RMS of the noise over that of the field, for the noisiest one."""
        return float(
            (self.noise * band_fraction(self.full).numel() * (2 - self.full.is_complex)).sqrt().div(self.scales).max()
        )

    def theta(self, members: list[int]) -> Tensor | Signal:
        """The parameter terms of these runs, as the integrator takes them."""
        if not self.has_inputs:
            return torch.stack([self.runs[i].theta[0] for i in members])
        runs = [self.runs[i] for i in members]
        index = [
            torch.arange(max(len(run.t) for run in runs), device=run.t.device).clamp(max=len(run.t) - 1) for run in runs
        ]
        pairs = list(zip(runs, index, strict=True))
        return Signal(torch.stack([run.t[i] for run, i in pairs]), torch.stack([run.theta[i] for run, i in pairs]))


def _measured_share(run: ObservedRun, fields: int) -> Tensor:
    """Return each field's share of measured values. Filled ones add next to no noise to the fine waves."""
    u = run.read(evenly(run.seen, 32), filled=False)
    return (~u.isnan()).reshape(len(u), fields, -1).double().mean((0, 2))


def _by_field(values: Tensor, spectral: Spectral) -> Tensor:
    return values.reshape(-1, *[1] * len(spectral.shape))


def _runs(data: Snapshots, spectral: Spectral) -> list[ObservedRun]:
    """Return the trajectories that are long enough to fit on and to validate, thinned if there are many."""
    usable = [i for i, count in enumerate(data.counts) if count > FEWEST]
    runs = []
    for i in (usable[j] for j in evenly(len(usable), _MOST_RUNS)):
        count = data.counts[i]
        t = data.t.expand(len(data), -1)[i, :count]
        values = t.new_zeros(0) if data.parameters is None else data.parameters[i]
        theta = torch.cat(
            [torch.ones_like(t[:, None]), values[:count] if values.ndim == 2 else values.expand(count, -1)], 1
        )
        read, seen = partial(data.read, i), max(FEWEST, count - round(HELD * count))
        runs.append(ObservedRun(t, read, theta, _settled(spectral, read, min(seen // 2, seen - FEWEST)), seen))
    return runs


def _settled(spectral: Spectral, read: Callable[..., Tensor], latest: int) -> int:
    """Return the first snapshot after a rough start, whose fine waves die faster than the sampling can follow."""
    for first in range(latest):
        if not is_abrupt(spectral, spectral.forward(read(slice(first, first + 2)).reshape(2, -1, *spectral.shape))):
            return first
    return latest
