"""A candidate that is fitted to all the data, and how it forecasts that."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...errors import Notice, collecting_warnings
from ...rom.features import Features, Penalty
from ...rom.model import ReducedModel
from ..reduce.align import Aligned
from ..reduce.samples import Samples
from ..regress.infer import Choices, Inferred, infer
from .candidates import Candidate
from .validation import escape_time, rollout_errors, tolerance_for


@dataclass(frozen=True)
class Fitted:
    candidate: Candidate
    penalty: Penalty
    inferred: Inferred
    delta: float
    notices: list[Notice]  # warnings, not yet issued

    @classmethod
    def of(cls, candidate: Candidate, rank: int | float, penalty: Penalty, delta: float) -> "Fitted":
        choices = Choices(candidate.template, rank, candidate.features, penalty, candidate.smoothing)
        with collecting_warnings(silent=True) as notices:
            return cls(candidate, penalty, infer(candidate.data.reduction, choices), delta, notices)

    @property
    def samples(self) -> Samples:
        return self.inferred.samples

    @property
    def aligned(self) -> Aligned:
        return self.samples.aligned

    @property
    def features(self) -> Features:
        return self.candidate.features

    @property
    def weights(self) -> Tensor:
        return self.inferred.weights

    @cached_property
    def model(self) -> ReducedModel:
        """Its modes are fields, so only the chosen candidate makes one."""
        model = ReducedModel(self.samples.basis, self.features, self.weights, self.delta)
        model.penalty = self.penalty
        return model

    @cached_property
    def errors(self) -> list[float]:
        """The errors of its forecasts of the user's own training data."""
        rtol, split = tolerance_for(self.samples.projection_error), self.candidate.data.whole
        return rollout_errors(self.samples, self.features, self.weights[None], self.delta, split, rtol)[0].tolist()

    @property
    def error(self) -> float:
        return sum(self.errors) / len(self.errors)

    @cached_property
    def escape(self) -> float | None:
        return escape_time(self, self.samples)


def with_naive_speed(fitted: Fitted) -> Fitted:
    """Equation 25: g is the template's share of the shape's velocity, once that is projected onto the modes."""
    samples = fitted.samples
    shares = samples.modes @ samples.aligned.span.project(samples.template.tangents()).T
    shape = fitted.weights[..., : samples.rank]
    return replace(fitted, inferred=replace(fitted.inferred, weights=torch.cat([shape, shape @ shares], -1)))
