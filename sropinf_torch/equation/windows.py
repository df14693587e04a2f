"""Windows of consecutive noisy snapshots, and how far an equation's forecasts lie from them in units of the noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..integrate.signal import Signal, longest_safe_step, select_members
from ..integrate.step_control import StepControl
from ..pde.spectral import Spectral
from ..tensors import evenly
from .adaptive import integrate_spectra
from .dynamics import Dynamics, Form, Operator
from .training import TrainingData

_RTOL = 0.01  # of the noise
_STEPS_PER_SNAPSHOT = 40  # the most that a forecast may take, so that a wild guess costs little
_QUIETEST = 0.1  # of the noisiest field's share of noise: what a cleaner field is credited with
_LEAST_PRIOR = 0.1  # of the noise's variance: that of a start's coordinate in which the data shows no signal


@dataclass(frozen=True)
class Windows:
    """A state holds the real and imaginary parts of the modes in the band, each scaled to noise of variance 1."""

    training: TrainingData
    runs: list[int]  # of each window
    t: Tensor  # (window, time)
    values: Tensor  # (window, time, state)
    measured: Tensor | None  # (window, time, field, *space): the snapshots themselves, if they have gaps

    @classmethod
    def of(cls, training: TrainingData, length: int, most: int, unseen: bool = False) -> Self:
        """Return at most `most` windows of the fitted snapshots or, if `unseen`, of those that only validate."""
        spans = [(run.seen, len(run.t)) if unseen else (run.first, run.seen) for run in training.runs]
        places = [(i, n) for i, (first, stop) in enumerate(spans) for n in range(first, stop - length + 1, length)]
        parts = [(i, slice(n, n + length)) for i, n in (places[j] for j in evenly(len(places), most))]
        spectra = torch.stack([training.spectra(training.runs[i].read(part)) for i, part in parts])
        t = torch.stack([training.runs[i].t[part] for i, part in parts])
        measured = torch.stack([training.measured(i, part) for i, part in parts]) if training.has_gaps else None
        return cls(training, [i for i, _ in parts], t, _states(training, spectra), measured)

    def split(self, pieces: int) -> Self:
        """Return each window cut into equal pieces."""

        def cut(values: Tensor) -> Tensor:
            return values.unflatten(1, (pieces, -1)).flatten(0, 1)

        runs, measured = np.repeat(self.runs, pieces).tolist(), None if self.measured is None else cut(self.measured)
        return replace(self, runs=runs, t=cut(self.t), values=cut(self.values), measured=measured)

    @cached_property
    def prior(self) -> Tensor:
        """The variance (state,) of the signal about the field's mean, which a start is expected to have."""
        power = self.values.square().unflatten(2, (-1, 2)).mean((0, 1, 3))
        return (power - 1).clamp(min=_LEAST_PRIOR).repeat_interleave(2)

    @property
    def smoothed_starts(self) -> Tensor:
        """The first states (window, state), through the Wiener filter of the prior."""
        return self.values[:, 0] * self.prior / (1 + self.prior)

    @property
    def noise(self) -> float:
        """The sum of squares that the noise alone has. A real field's mean has no imaginary part."""
        absent = len(self.training.mean) * (not self.training.spectral.is_complex)
        return float(self.t.numel() * (self.values.shape[2] - absent))

    @cached_property
    def change(self) -> float:
        """The signal's mean squared change from a window's start, over the noise's variance; a hundredth at least."""
        total = float((self.values - self.values[:, :1]).square().sum())
        return max(total / self.noise - 2 * (1 - 1 / self.t.shape[1]), 0.01)

    def errors(self, form: Form, starts: Tensor) -> Tensor:
        """Return the errors (variant, window, time, state) of forecasts, with NaN after a failure.

        Args:
            form: with coefficients (variant or 1, q, term, field).
            starts: (variant, window, state).
        """
        training, grid, device = self.training, self.training.spectral, starts.device
        form = form.centred(training.mean)
        operator = Operator(Spectral(grid.shape, grid.periods, form.degree, grid.is_complex, device), form)
        pairs = torch.arange(starts.shape[:2].numel(), device=device)
        variant, window = pairs // len(self.t), pairs % len(self.t)
        theta = training.theta(self.runs)
        longest = longest_safe_step(theta) if isinstance(theta, Signal) else math.inf
        theta = select_members(theta, window) if isinstance(theta, Signal) else theta[window]
        weights = torch.as_tensor(form.coefficients, device=device).expand(len(starts), -1, -1, -1)[variant]
        shift = operator.spread(torch.as_tensor(training.mean - form.origin, device=device)) * operator.one
        u0 = shift.new_zeros(len(pairs), *shift.shape)
        u0[:, :, training.band] = torch.view_as_complex(starts.reshape(len(pairs), len(shift), -1, 2))
        u0 = grid.real(u0 * _noise_size(training)) + shift
        scales, steps = training.scales, _STEPS_PER_SNAPSHOT * self.t.shape[1]
        rtol = torch.full_like(scales, _RTOL * min(training.noise_share, 0.1))
        control = StepControl(rtol, rtol * scales, 1e3 * scales + shift.abs().max(), 0.0, longest, steps)
        solution = integrate_spectra(Dynamics(operator, weights, theta, None), u0, self.t[window], control)
        found = (solution.y - shift).unflatten(0, starts.shape[:2])
        if self.measured is None:
            return _states(training, found) - self.values
        return torch.stack([_states(training, training.measured_miss(variant, self.measured)) for variant in found])

    def misfits(self, form: Form, starts: Tensor) -> Tensor:
        """Return each window's sum of squares: of its forecast's errors, and of its start against the prior."""
        errors = self.errors(form, starts[None])[0].square().sum((1, 2))
        return (errors + (starts.square() / self.prior).sum(1)).nan_to_num(math.inf, math.inf)


def _noise_size(training: TrainingData) -> Tensor:
    """Return the standard deviation (field, *k) of the noise in each mode's real part."""
    noise, squares = training.noise, training.scales.square()
    power = torch.maximum(noise, _QUIETEST**2 * (noise / squares).max() * squares)
    is_real = (training.spectral.harmonics == 0).all(0) & (not training.spectral.is_complex)
    return (power.reshape(-1, *[1] * is_real.ndim) * (1 + is_real) / 2).sqrt()


def _states(training: TrainingData, spectra: Tensor) -> Tensor:
    """Return spectra (..., field, *k) as states (..., state)."""
    return torch.view_as_real(spectra[..., training.band] / _noise_size(training)[:, training.band]).flatten(-3)
