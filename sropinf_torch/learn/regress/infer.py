"""Algorithm 1, with every choice given."""

from dataclasses import dataclass

from torch import Tensor

from ...rom.features import Features, Penalty
from ..reduce.align import Aligned
from ..reduce.rank import leading_modes
from ..reduce.samples import Samples
from .ridge import Ridge
from .velocities import Velocities


@dataclass(frozen=True)
class Inferred:
    samples: Samples
    amplitudes: Tensor  # of all leading modes
    ridge: Ridge
    weights: Tensor  # as in `ReducedModel`


def infer(aligned: Aligned, rank: int | float, features: Features, penalty: Penalty, smoothing: bool) -> Inferred:
    """Learn the operators from snapshots whose shifts have been fitted and undone (equations 13 and 15)."""
    samples, amplitudes = leading_modes(aligned, rank)  # POD, and the states in its modes
    velocities = Velocities.of(samples, smoothing)  # their velocities (equations 29 to 31)
    regression = velocities.regression(samples, features, penalty.amplitude)  # equation 32
    (weights,) = regression.weights(samples.a.new_tensor([penalty[:2]]))
    return Inferred(samples, amplitudes, regression.ridge, weights)
