"""A candidate that is fitted to all the data, and how it forecasts that."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...errors import Notice, collecting_warnings
from ...rom.features import Features
from ...rom.model import ReducedModel
from ..reduce.align import Aligned, Reduction
from ..reduce.samples import Samples
from ..regress.infer import Choices, Inferred, infer
from .search import tolerance_for
from .validation import Split, escape_time, rollout_errors


@dataclass(frozen=True)
class Fitted:
    choices: Choices
    inferred: Inferred
    delta: float
    split: Split  # all of the user's own training data
    messages: list[Notice]  # warnings, not yet issued

    @classmethod
    def of(cls, data: Reduction, choices: Choices, delta: float, split: Split) -> "Fitted":
        with collecting_warnings(silent=True) as messages:
            return cls(choices, infer(data, choices), delta, split, messages)

    @property
    def samples(self) -> Samples:
        return self.inferred.samples

    @property
    def aligned(self) -> Aligned:
        return self.samples.aligned

    @property
    def features(self) -> Features:
        return self.choices.features

    @property
    def weights(self) -> Tensor:
        return self.inferred.weights

    @cached_property
    def model(self) -> ReducedModel:
        """Its modes are fields, so only the chosen candidate makes one."""
        model = ReducedModel(self.samples.basis, self.features, self.weights, self.delta)
        model.penalty = self.choices.penalty
        return model

    @cached_property
    def errors(self) -> list[float]:
        """Of its forecasts of that split."""
        rtol = tolerance_for(self.samples.projection_error)
        return rollout_errors(self.samples, self.features, self.weights[None], self.delta, self.split, rtol)[0].tolist()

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
