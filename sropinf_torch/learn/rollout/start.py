"""Where training starts when the model's own forecasts are of no use."""

import torch
from torch import Tensor

from ..regress.velocities import Velocities
from .windows import Windows

_PENALTIES = [(10.0**power, 10.0**power) for power in range(-12, 1)]


def steadiest_start(windows: Windows) -> Tensor:
    """The weights with the least loss among the model's, more and less penalised regressions, and zero.

    Poor derivatives give operators that blow up within one interval, and a window that fails has no gradient.
    """
    runs = windows.runs
    model, samples, features = runs.model, runs.samples, runs.model.features
    candidates = [model.weights.detach(), torch.zeros_like(model.weights)]
    if runs.data.store.has_rates or min(runs.data.counts) >= 3:
        velocities = Velocities.of(samples, bool(model.report.get("smoothing")))
        regression = velocities.regression(samples, features, samples.amplitude)
        candidates.extend(regression.weights(samples.a.new_tensor(_PENALTIES)))
    return min(candidates, key=lambda weights: float(windows.loss(windows.forecast(weights).y)))
