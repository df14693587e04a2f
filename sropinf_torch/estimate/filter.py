"""One cycle of the filter: a forecast with the model's error, and an update that adapts to the readings."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from .analysis import Transform
from .climate import anomalies
from .noise import Noise
from .problem import Problem
from .sensors import Readings

_OUTLIER = 4.0  # A reading that is farther off than this many standard deviations counts as if it were that far.
_TRACKING = 0.25  # of the flow's variance: a forecast that errs by more is no longer following the flow
# An ensemble underrates its variance by about half the share of its members that an update uses. The inflation for that
# is bounded, since it also acts on what no sensor sees.
_SAMPLING, _MOST_INFLATION = 0.55, 1.12
# The logarithm of the model's error moves by this rate times a cycle's standard score. The doubt lets it sink where
# the readings are indifferent, and the limit keeps it from hiding a sudden loss of the flow. A trial has neither.
_RATE, _DOUBT, _LARGEST_SCORE = 0.1, 0.25, 3.0
# Inflation answers sooner. It grows by this much for each standard deviation, beyond the first, of the recent scores,
# which fade by this factor in a cycle.
_RESPONSE, _FADING = 0.05, 0.8
_LEAST_ERROR = 1e-6  # of the noise's variance, in one cycle
_FELT = 0.01  # of the members' variance: the model's error is saved up until it comes to this much
_MOST_LEGS = 16  # of a long gap between readings, after each of which the model's error is added


@dataclass(frozen=True)
class Fit:
    """How well a forecast met the readings of one time. An innovation is a reading less its forecast.

    Attributes:
        misfit: the mean squared innovation over what a filter that follows the flow expects, so about 1.
        excess: the variance by which the innovations exceed the noise.
        surprise: minus twice the logarithm of the readings' likelihood, each taken alone.
        used: how many of the members' degrees of freedom the update used.
    """

    count: int
    misfit: float
    excess: float
    surprise: float
    used: float


class Filter:
    """An ensemble, and what it has learned of the noise and of the model's error.

    Attributes:
        y: (time, member, state), the ensemble now and, before it, at the earlier times that are still smoothed.
        values: (member, unknown), the parameters that are estimated.
        error: the variance that the model adds in a usual cycle, as a share of the climate's.
        failed: how many members the last forecast lost.
    """

    def __init__(self, problem: Problem, y: Tensor, values: Tensor, noise: Noise, error: float) -> None:
        self.problem, self.y, self.values, self.noise = problem, y[None], values, noise.copy()
        self._least_error = _LEAST_ERROR * noise.typical / problem.climate.variance
        self.error, self.failed = max(error, self._least_error), 0
        self._spread = 0.0  # the members' variance at the last sensors, as a share of the climate's
        self._recent = 0.0  # the fading sum of the standard scores, which has unit variance
        self._owed = 0.0  # the model's error that has not been added yet
        self._pull = y.new_zeros(1, len(y))  # (patch, member): how the mean would differ if the gain had been higher

    def forecast(self, start: float, end: float, keep: bool = False) -> bool:
        """Advance the members, and return whether enough are left. With `keep`, their present states stay in `y`."""
        interval, past = self.problem.interval, self.y if keep else self.y[:0]
        cycles = (end - start) / interval
        stride = math.ceil(cycles / _MOST_LEGS)
        stops = range(stride, round(cycles), stride) if self.error * cycles > _FELT * self._spread and stride else ()
        times, self.failed = [start, *(start + interval * stop for stop in stops), end], 0
        for leg in pairwise(times):
            y = self.problem.dynamics(self.y[-1], self.values, leg)[:, 1]
            is_sound = y.isfinite().all(1)
            self.failed = max(self.failed, len(y) - (left := int(is_sound.sum())))
            if left < 2:
                self.y = self.y[: max(len(past), 1)]
                return False
            self.y = torch.cat([self.y[: len(past)], y[None]])
            if left < len(y):
                self._replace(is_sound, left)
            self._add_error((leg[1] - leg[0]) / interval)
        return True

    def update(self, readings: Readings, is_trial: bool = False) -> Fit:
        """Correct the members with the readings. In a trial the estimates of the model's error may rise freely."""
        problem, count = self.problem, self.problem.members
        predicted, noise = readings.of_states(problem.model, self.y[-1]), self.noise.of(readings)
        mean, white = predicted.mean(0), noise + self.noise.unresolved
        away, innovation = predicted - mean, readings.values - mean
        spread, squares = away.square().sum(0) / (count - 1), innovation.square()
        weight = (squares / _OUTLIER**2 - spread).maximum(white).rsqrt()
        s, d = away * (weight / math.sqrt(count - 1)), innovation * weight
        if problem.patches is None:
            transform = Transform.of(s[None], d[None])
        else:
            transform = problem.patches.transform(s, d, readings.stencil.positions)

        total = white + spread
        expected = total.minimum(noise + _TRACKING * problem.variance)
        (scores, misfits), share = (squares / torch.stack([total, expected])).clamp(max=_OUTLIER**2), spread / total
        terms = [share * (scores - 1) / 2, share.square() / 2, scores + total.log(), misfits, squares - noise, spread]
        score, information, surprise, *sums = torch.stack(terms).sum(1).tolist()
        misfit, excess, variance = (part / len(readings) for part in sums)
        self._spread = variance / problem.climate.variance
        self._adapt(transform, score, information, is_trial)
        used = count - float(transform.root.square().sum()) / len(transform.root)
        inflation = min(1 + _SAMPLING * used / count, _MOST_INFLATION) * (1 + _RESPONSE * max(self._recent - 1, 0))
        self._apply(transform, inflation if variance < problem.variance else 1.0)
        if is_trial or self.noise.is_learning:
            residuals = readings.values - readings.of_states(problem.model, self.y[-1])
            self.noise.learn(readings, residuals.square().mean(0), is_trial)
        return Fit(len(readings), misfit, excess, surprise, used)

    def _adapt(self, transform: Transform, score: float, information: float, is_trial: bool) -> None:
        """Move the model's error and the inflation up the gradient of the readings' likelihood.

        One part of that gradient, `score`, with the variance `information`, says whether the innovations are too large.
        The other says whether the updates keep pulling the same way, as they do when the gain is too low.
        """
        problem, weights, pull = self.problem, transform.weights, self._pull.expand_as(transform.weights)
        both = transform.root @ torch.stack([pull, weights], -1)
        sums = torch.stack([pull * weights, pull.square() - both[..., 0].square()]).sum((1, 2))
        agreement, variance = (sums if problem.patches is None else sums / problem.patches.overlap).tolist()
        standard = (score + agreement) / math.sqrt(information + max(variance, 0) + 1e-300)
        largest, doubt = (1 / _RATE**2, 0.0) if is_trial else (_LARGEST_SCORE, _DOUBT)
        self.error *= math.exp(_RATE * (min(max(standard, -largest), largest) - doubt))
        self.error = min(max(self.error, self._least_error), problem.variance / problem.climate.variance)
        self._recent = _FADING * self._recent + math.sqrt(1 - _FADING**2) * min(standard, _LARGEST_SCORE)
        self._pull = both.sum(-1) @ problem.rotation.T

    def _apply(self, transform: Transform, inflation: float) -> None:
        """Update the members, and mix them by a rotation. Without that, chaos gathers all the spread in a few."""
        problem, changes = self.problem, transform.changes()
        if problem.patches is None:
            y = self.y + changes[0] @ anomalies(self.y)
        else:
            y = problem.patches.updated(problem.model, self.y, changes)
        away = anomalies(y)
        turned = problem.rotation @ away
        turned[-1] *= math.sqrt(inflation)
        self.y = y + (turned - away)
        if self.values.numel():
            values = self.values + changes.mean(0) @ anomalies(self.values)
            away = anomalies(values)
            self.values = problem.dynamics.parameters.bounded(values - away + problem.rotation @ away)

    def _add_error(self, cycles: float) -> None:
        """Add the model's error over so many cycles, as long as the members spread less than the flow varies."""
        problem, climate, parameters = self.problem, self.problem.climate, self.problem.dynamics.parameters
        self._owed += self.error * cycles
        if self._owed <= _FELT * self._spread:
            return
        room = max(problem.variance - climate.variance_of(self.y[-1]), 0) / climate.variance
        share, self._owed = min(self._owed, room), 0.0
        self.y[-1] = climate.perturbed(self.y[-1], share, problem.draws)
        if self.values.numel():
            noise = anomalies(parameters.draw(problem.members, problem.draws))
            self.values = parameters.bounded(self.values + math.sqrt(share) * noise)

    def _replace(self, is_sound: Tensor, left: int) -> None:
        """Draw new members in place of the failed ones, with the mean and covariance of the others."""
        mixture = self.problem.draws.normal(len(is_sound) - left, left) / math.sqrt(left - 1)
        self.values = self.values.clone()
        for members in (self.y, self.values):
            away = anomalies(sound := members[..., is_sound, :])
            members[..., ~is_sound, :] = (sound - away)[..., :1, :] + mixture @ away
