"""Algorithm 1, with every choice given."""

from dataclasses import dataclass

from torch import Tensor

from ...rom.features import Features, Penalty
from ...rom.template import Template
from ..reduce.align import Reduction
from ..reduce.rank import leading_modes
from ..reduce.samples import Samples
from .ridge import Ridge
from .velocities import Velocities


@dataclass(frozen=True)
class Choices:
    template: Template
    rank: int | float
    features: Features
    penalty: Penalty
    smoothing: bool


@dataclass(frozen=True)
class Inferred:
    samples: Samples
    amplitudes: Tensor  # of all leading modes
    ridge: Ridge
    weights: Tensor  # as in `ReducedModel`


def infer(data: Reduction, choices: Choices) -> Inferred:
    """Symmetry-reduced operator inference."""
    aligned = data.aligned(choices.template)  # fit the template, and undo the shifts (equations 13 and 15)
    samples, amplitudes = leading_modes(aligned, choices.rank)  # POD, and the states in its modes
    velocities = Velocities.of(samples, choices.smoothing)  # their velocities (equations 29 to 31)
    regression = velocities.regression(samples, choices.features, choices.penalty.amplitude)  # equation 32
    (weights,) = regression.weights(samples.a.new_tensor([choices.penalty[:2]]))
    return Inferred(samples, amplitudes, regression.ridge, weights)
