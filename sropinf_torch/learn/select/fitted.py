"""Algorithm 1, with every choice given."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...errors import collecting_warnings
from ...rom.features import Features, Penalty
from ...rom.model import ReducedModel
from ..reduce.align import Aligned
from ..reduce.rank import reduce
from ..reduce.samples import Samples
from ..regress.ridge import Ridge
from ..regress.velocities import Velocities
from .search import tolerance_for
from .validation import Split, escape_time, rollout_errors


@dataclass(frozen=True)
class Fitted:
    """A model, with what it was made from."""

    model: ReducedModel
    aligned: Aligned
    samples: Samples
    amplitudes: Tensor  # of all leading modes
    smoothing: bool
    ridge: Ridge
    split: Split  # all of the user's own training data
    messages: list[str]  # warnings, not yet issued

    @cached_property
    def errors(self) -> list[float]:
        """Of its forecasts of that split."""
        model, rtol = self.model, tolerance_for(self.samples.projection_error)
        weights = model.weights[None]
        return rollout_errors(self.samples, model.features, weights, model.delta, self.split, rtol)[0].tolist()

    @property
    def error(self) -> float:
        return sum(self.errors) / len(self.errors)

    @cached_property
    def escape(self) -> float | None:
        return escape_time(self.model, self.samples)


def infer(
    aligned: Aligned,
    rank: int | float,
    penalty: Penalty,
    features: Features,
    smoothing: bool,
    delta: float,
    split: Split,
) -> Fitted:
    """From the aligned snapshots on: the modes, the velocities in them, and the two regressions."""
    with collecting_warnings(silent=True) as messages:
        samples, amplitudes = reduce(aligned, rank)
    velocities = Velocities.of(aligned, samples, smoothing)
    regression = velocities.regression(samples.basis, features, penalty.amplitude)
    weights = regression.weights(samples.a.new_tensor([penalty[:2]]))
    model = ReducedModel(samples.basis, features, weights[0], delta)
    model.penalty = penalty
    return Fitted(model, aligned, samples, amplitudes, smoothing, regression.ridge, split, messages)


def with_naive_speed(fitted: Fitted) -> Fitted:
    """Equation 25: g is the template's share of the shape's velocity, once that is projected onto the modes."""
    basis = fitted.samples.basis
    shape, shares = fitted.model.weights[..., : basis.rank], basis.layout.dot(basis.modes, basis.template.tangents())
    return replace(fitted, model=fitted.model.with_weights(torch.cat([shape, shape @ shares], -1)))
