"""Inputs that vary in time, known at samples."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ..autodiff import check_unbatched
from ..errors import InputError
from ..tensors import Array, Device, as_tensor
from .step_control import checked_times


class Signal:
    """Each member's inputs, sampled at times of their own and interpolated between them.

    Args:
        t: (sample,) or (member, sample) increasing times.
        values: (member, sample, p).
        smooth: join the samples by cubics, with fourth-order error. Otherwise by straight lines, which do
            not overshoot at a jump.

    Example:
        ramp = sr.Signal([0, 2], [[[0.5], [1.5]]])  # one member's one input goes from 0.5 to 1.5
    """

    def __init__(self, t: Array, values: Array, smooth: bool = True) -> None:
        values = as_tensor(values, "the signal")
        check_unbatched(values)
        if values.ndim != 3 or values.shape[1] < 2:
            raise InputError(f"a signal must be (member, sample, p) with 2 or more samples, not {tuple(values.shape)}")
        t = checked_times(t, len(values), values.device)
        if t.shape[-1] != values.shape[1]:
            raise InputError(f"the signal has {values.shape[1]} samples but {t.shape[-1]} times; make them equal")
        self.t = t.expand(len(values), -1).contiguous()
        self.smooth = smooth
        self.last = (self.t < self.t[:, -1:]).sum(1, keepdim=True)  # later samples are padding
        index = torch.arange(self.t.shape[1], device=t.device)
        if not bool(((torch.diff(self.t) > 0) == (index[1:] <= self.last)).all() & (self.last > 0).all()):
            raise InputError("the times of a signal must increase; remove repeated ones")
        self.values = _rows(values, torch.minimum(index, self.last))
        if not bool(self.values.isfinite().all()):
            raise InputError("the signal holds NaN or infinity; fill those samples")
        self.cubics = self._fit()

    def _fit(self) -> Tensor:
        """(member, interval, 4, p): coefficients in powers of the fraction of the interval."""
        rise = torch.diff(self.values, dim=1)
        start = end = rise
        if self.smooth:
            slopes, gaps = self._slopes(), torch.diff(self.t)[..., None]
            start, end = slopes[:, :-1] * gaps, slopes[:, 1:] * gaps
        return torch.stack([self.values[:, :-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise], 2)

    def _slopes(self) -> Tensor:
        """At each sample, the slope of the polynomial through the nearest five."""
        width = min(5, int(self.last.min()) + 1)
        index = torch.minimum(torch.arange(self.t.shape[1], device=self.t.device), self.last)
        first = torch.minimum((index - width // 2).clamp(min=0), self.last + 1 - width)
        powers = torch.arange(width, device=self.t.device)
        stencil = (first[..., None] + powers).flatten(1)
        offsets = self.t.gather(1, stencil).unflatten(1, (-1, width)) - self.t[..., None]
        span = offsets[..., -1:] - offsets[..., :1]
        weights = torch.linalg.inv((offsets / span)[..., None] ** powers)[..., 1, :] / span
        return (weights[..., None] * _rows(self.values, stencil).unflatten(1, (-1, width))).sum(2)

    def __call__(self, t: Array) -> Tensor:
        """The values at times (time,) or (member, time), as (member, time, p); held beyond the samples."""
        t = torch.atleast_1d(as_tensor(t, "t", self.t.device)).expand(len(self.t), -1).contiguous()
        cell = torch.minimum((torch.searchsorted(self.t, t, right=True) - 1).clamp(min=0), self.last - 1)
        left, right = self.t.gather(1, cell), self.t.gather(1, cell + 1)
        s = ((t - left) / (right - left)).clamp(0, 1)[..., None]
        c = _rows(self.cubics, cell).unbind(2)
        return c[0] + s * (c[1] + s * (c[2] + s * c[3]))


def select_members(signal: Signal, members: Tensor) -> Signal:
    part = copy.copy(signal)
    for name in ("t", "values", "last", "cubics"):
        setattr(part, name, getattr(signal, name)[members])
    return part


def cut_windows(signal: Signal, members: Tensor, index: Tensor) -> Signal:
    """The samples `index` (window, time) of each window's member, with the cubics that the whole signal has there.

    A window's samples are consecutive, and it may end early by repeating its last.
    """
    piece, rows = copy.copy(signal), members[:, None]
    piece.t, piece.values = signal.t[rows, index], signal.values[rows, index]
    piece.cubics = signal.cubics[rows, index[:, :-1].clamp(max=signal.cubics.shape[1] - 1)]
    piece.last = index[:, -1:] - index[:, :1]
    return piece


def map_values(signal: Signal, function: Callable[[Tensor], Tensor], device: Device) -> Signal:
    """Return the signal whose samples are `function` of these, on `device`."""
    return Signal(signal.t.to(device), function(signal.values.to(device)), signal.smooth)


def covers(signal: Signal, t: Tensor) -> bool:
    """Whether the samples span times (time,) or (member, time), up to rounding."""
    first, last, t = signal.t[:, 0], signal.t[:, -1], t.to(signal.t.device)
    slack = 1e-6 * (last - first)
    return bool(((first - slack <= t[..., 0]) & (t[..., -1] <= last + slack)).all())


def longest_safe_step(signal: Signal) -> float:
    """Return twice the usual gap between samples. A longer step could pass over a pulse without seeing it."""
    gaps = torch.diff(signal.t)
    return 2 * float(gaps[gaps > 0].median())


def _rows(values: Tensor, index: Tensor) -> Tensor:
    return values[torch.arange(len(values), device=values.device)[:, None], index]
