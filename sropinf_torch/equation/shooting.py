"""Gauss-Newton on the error of short forecasts from one snapshot to a later one.

Unlike the weak form this has no error of its own from coarse sampling, but it needs a start nearby.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ..integrate.signal import Signal, select_members
from ..pde.spectral import Spectral
from ..tensors import evenly, to_numpy
from .band import denoised
from .candidates import HOPELESS, Candidate
from .dynamics import Dynamics, Operator
from .exponential import flow
from .sparse import FLOOR, score, triangle
from .training import TrainingData

_KEEP = 0.6  # a term stays if it cuts the error to this share
_CHANGE = 0.3  # of the field's size: what a segment should span, so that noise is small beside it
_POINTS = 2**12  # in all segments together, though at least `_FEWEST` are taken
_FEWEST, _MOST = 4, 32
_MOST_STEPS = 1024
_ITERATIONS = 12
_EFFORT = 30  # a long forecast may take this many times the steps of the short ones
_NUDGE = 1e-6
_EXACT = 3e-8  # of the field's size
_FREE_WAVES = 4  # of the forcing; weaker ones keep the weak form's values


@dataclass(frozen=True)
class Segments:
    """Pairs of snapshots, as spectra about the mean."""

    training: TrainingData
    first: Tensor  # (segment, field, *k)
    last: Tensor
    start: Tensor  # (segment,)
    duration: Tensor
    theta: Tensor | Signal
    measured: Tensor | None  # (segment, field, *space): the last snapshots themselves, if they have gaps

    @classmethod
    def of(cls, training: TrainingData, lag: int, unseen: bool = False) -> "Segments":
        """Return pairs `lag` snapshots apart that end on fitted snapshots or, if `unseen`, on those that validate."""
        runs = training.runs
        ends = [range(r.seen, len(r.t)) if unseen else range(min(r.first + lag, r.seen - 1), r.seen) for r in runs]
        places = [(i, max(end - lag, runs[i].first), end) for i, some in enumerate(ends) for end in some]
        # One across a gap in the record would set the steps of all.
        times = [to_numpy(run.t) for run in runs]
        spans = np.array([times[i][end] - times[i][begin] for i, begin, end in places])
        places = [place for place, short in zip(places, spans <= 2.5 * np.median(spans), strict=True) if short]
        points = len(training.mean) * math.prod(training.spectral.shape)
        count = np.clip(
            (4 if training.noise_size else 1) * _POINTS // points, max(_FEWEST, 2 * len(runs[0].theta.T)), _MOST
        )
        places = [places[i] for i in evenly(len(places), count)]
        first, last = (training.spectra(torch.cat([runs[p[0]].read([p[n]]) for p in places])) for n in (1, 2))
        start, end = (torch.stack([runs[p[0]].t[p[n]] for p in places]) for n in (1, 2))
        first = denoised(training.spectral, first, training.noise)
        measured = torch.cat([training.measured(i, [n]) for i, _, n in places]) if training.has_gaps else None
        return cls(training, first, last, start, end - start, training.theta([i for i, _, _ in places]), measured)

    @property
    def change(self) -> float:
        """The RMS error of the forecast that nothing moves."""
        return float(((self.last - self.first) * self.training.weights).norm()) / len(self.first) ** 0.5 + 1e-300

    @property
    def keep(self) -> float:
        """The share to which a term must cut the error of all fields together, of which it mends only one."""
        return float(_KEEP ** (1 / len(self.training.mean)))

    def misses(self, candidate: Candidate, unknowns: np.ndarray, forcing: Tensor | None, steps: int) -> np.ndarray:
        """Return the forecasts' errors (variant, value) for variants of the unknowns. A row's norm is their RMS."""
        training, count, device = self.training, len(self.first), self.first.device
        form = candidate.regression.form(unknowns).centred(training.mean)
        grid = training.spectral
        operator = Operator(Spectral(grid.shape, grid.periods, form.degree, grid.is_complex, device), form)
        pairs = torch.arange(len(unknowns) * count, device=device)
        variant, segment = pairs // count, pairs % count
        theta = select_members(self.theta, segment) if isinstance(self.theta, Signal) else self.theta[segment]
        weights = torch.as_tensor(form.coefficients, device=device)[variant]
        dynamics = Dynamics(operator, weights, theta, None if forcing is None else forcing[variant])
        shift = operator.spread(torch.as_tensor(training.mean - form.origin, device=device)) * operator.one
        found = flow(dynamics, self.first[segment] + shift, self.start[segment], self.duration[segment], steps)
        if self.measured is None:
            miss = found - shift - self.last[segment]
        else:
            miss = training.measured_miss(found - shift, self.measured[segment])
        miss = miss * training.weights / count**0.5
        return to_numpy(torch.view_as_real(miss[:, :, training.band])).reshape(len(unknowns), -1)


def training_segments(training: TrainingData) -> tuple[Segments, int]:
    """Return the shortest segments over which the field changes enough, and their length in snapshots."""
    lag, most = 1, max(run.seen for run in training.runs) // 4
    enough = min(_CHANGE, 0.05 + 100 * training.noise_size)
    while (segments := Segments.of(training, lag)).change < enough and 2 * lag <= most:
        lag *= 2
    return segments, lag


@dataclass(frozen=True)
class ShootingFit:
    """A candidate, the RMS error of its short forecasts, and steps enough that the integrator's error is far less."""

    candidate: Candidate
    miss: float
    steps: int


def scored(segments: Segments, candidate: Candidate, steps: int) -> tuple[ShootingFit, np.ndarray]:
    """Forecast the segments, doubling `steps` until the result settles. Return the fit and the errors."""
    forcing = None if candidate.forcing is None else candidate.forcing[None]
    coarse, failures = segments.misses(candidate, candidate.unknowns[None], forcing, steps)[0], 0
    while True:
        fine = segments.misses(candidate, candidate.unknowns[None], forcing, 2 * steps)[0]
        miss = float(np.nan_to_num(np.linalg.norm(fine), nan=math.inf, posinf=math.inf))
        failures += not miss < 10 * segments.change
        if np.linalg.norm(fine - coarse) <= 0.3 * miss + _EXACT < math.inf or 4 * steps > _MOST_STEPS or failures > 4:
            return ShootingFit(candidate, miss, steps), fine
        coarse, steps = fine, 2 * steps


def excess_error(segments: Segments, miss: float, change: float | None = None) -> float:
    """Return the error beyond that from the noise in a segment's start and end, as a share of the change."""
    noise = segments.training.noise_size
    return math.sqrt(max(miss**2 - 2 * noise**2, 0.1 * noise**2)) / (change or segments.change)


@dataclass(frozen=True)
class ShortForecasts:
    """How a candidate's short forecasts fare, on the fitted snapshots or the unseen ones, whichever is worse."""

    error: float  # beyond the noise, as a share of the field's change
    allowance: float  # the error that the noise could still account for
    change: float  # relative to the field's size
    steps: float  # the most that a long forecast may take for each snapshot


def short_forecasts(segments: Segments, lag: int, fit: ShootingFit) -> ShortForecasts:
    """Return the errors of a fit to `segments`, on those and on unseen ones of the same `lag`."""
    training, error = segments.training, excess_error(segments, fit.miss)
    if error < HOPELESS:
        unseen = Segments.of(training, lag, unseen=True)
        # A field that comes to rest leaves no change to measure against.
        change = max(unseen.change, 0.3 * segments.change)
        error = max(error, excess_error(unseen, scored(unseen, fit.candidate, fit.steps)[0].miss, change))
    allowance = training.noise_size / segments.change  # a forecast can amplify the noise in its start
    return ShortForecasts(error, allowance, segments.change, _EFFORT * 2 * fit.steps / lag)


def penalised_error(segments: Segments, fit: ShootingFit) -> float:
    return score(excess_error(segments, fit.miss), fit.candidate.size, segments.keep)


def refined(segments: Segments, candidate: Candidate, steps: int = 2) -> ShootingFit:
    """Fit the candidate's coefficients to the segments, and drop the terms that then prove needless."""
    fit, misses = scored(segments, candidate, steps)
    rough = fit.steps  # the Jacobian need not be accurate
    for _ in range(_ITERATIONS):
        if not fit.miss < segments.change or fit.miss < _EXACT:
            break
        model = _GaussNewton(segments, fit.candidate, misses, rough)
        trial, gain = model.step()
        if gain > 0.97 and trial.size == fit.candidate.size:
            break
        for share in (1.0, 0.3):
            after, more = scored(segments, _between(fit.candidate, trial, share), fit.steps)
            if penalised_error(segments, after) < penalised_error(segments, fit) or after.miss < fit.miss:
                break
        else:
            break
        fit, misses = after, more
    return fit


def _between(old: Candidate, new: Candidate, share: float) -> Candidate:
    forcing = None if old.forcing is None or new.forcing is None else torch.lerp(old.forcing, new.forcing, share)
    return (
        new
        if share == 1
        else replace(new, unknowns=old.unknowns + share * (new.unknowns - old.unknowns), forcing=forcing)
    )


class _GaussNewton:
    """The errors, linearised at a candidate along directions that the weak form makes orthonormal."""

    def __init__(self, segments: Segments, candidate: Candidate, misses: np.ndarray, steps: int) -> None:
        self.segments, self.candidate, self.misses = segments, candidate, misses
        self.places = np.nonzero(candidate.unknowns)
        per_field = [
            np.linalg.pinv(triangle(p.columns[:, list(s)])) / p.sizes[list(s), None]
            for p, s in zip(candidate.regression.problems, candidate.supports, strict=True)
            if s
        ]
        self.waves = _waves(segments.training, candidate.forcing)
        self.directions = block_diag(*per_field, np.eye(len(self.waves)))  # to the unknowns, then the waves' amplitudes
        unknowns, forcing = self._moved(
            _NUDGE * np.eye(len(self.directions) + 1, len(self.directions)) @ self.directions.T
        )
        *nudged, base = segments.misses(candidate, unknowns, forcing, steps)
        self.jacobian = np.nan_to_num((np.array(nudged).reshape(-1, len(base)) - base).T / _NUDGE, posinf=0, neginf=0)

    def _moved(self, changes: np.ndarray) -> tuple[np.ndarray, Tensor | None]:
        count, forcing = len(self.places[0]), self.candidate.forcing
        unknowns = np.repeat(self.candidate.unknowns[None], len(changes), 0)
        unknowns[:, self.places[0], self.places[1]] += changes[:, :count]
        if forcing is not None:
            amplitudes = torch.as_tensor(changes[:, count:], device=forcing.device).to(forcing.dtype)
            forcing = forcing + torch.tensordot(amplitudes, torch.stack(self.waves), 1)
        return unknowns, forcing

    def step(self) -> tuple[Candidate, float]:
        """Return the linear model's best candidate, less any needless terms, and its error over the present one."""
        segments, values = self.segments, self.candidate.unknowns[self.places]
        inverse = np.linalg.pinv(self.jacobian, rcond=1e-7)
        z = -inverse @ self.misses
        squared = float(np.square(self.misses + self.jacobian @ z).sum())
        gain = math.sqrt(squared) / float(np.linalg.norm(self.misses))
        change = self.directions @ z
        spread = self.directions @ triangle(inverse.T).T  # its square is the changes' covariance
        left = list(range(len(values)))
        # Far from the optimum the linear model's own error would pass for a term's worth.
        while left and gain > 0.5:
            costs = (values + change[: len(values)])[left] ** 2 / (np.square(spread[left]).sum(1) + 1e-300)
            before, after = (excess_error(segments, math.sqrt(s)) + FLOOR for s in (squared, squared + costs.min()))
            if before < segments.keep * after:
                break
            weakest = left.pop(int(costs.argmin()))
            row = spread[weakest] / np.square(spread[weakest]).sum()
            change -= spread @ row * (values[weakest] + change[weakest])
            spread, squared = spread - np.outer(spread @ row, spread[weakest]), squared + costs.min()
        dropped = np.setdiff1d(range(len(values)), left).astype(int)
        change[dropped] = -values[dropped]
        unknowns, forcing = self._moved(change[None])
        return replace(self.candidate, unknowns=unknowns[0], forcing=None if forcing is None else forcing[0]), gain


def _waves(training: TrainingData, forcing: Tensor | None) -> list[Tensor]:
    """Return the cosine and sine parts of the forcing's strongest modes, each as large as the strongest."""
    if forcing is None:
        return []
    strength = (forcing * training.weights).abs().flatten()
    waves = []
    for place in strength.argsort(descending=True)[: min(_FREE_WAVES, int((strength > 0).sum()))].tolist():
        wave = torch.zeros_like(forcing)
        wave.view(-1)[place] = strength.max() / training.weights.flatten()[place]
        # There and back, a real field's mode gains its mirror image.
        waves += [training.spectral.forward(training.spectral.backward(part * wave)) for part in (1, 1j)]
    return waves
