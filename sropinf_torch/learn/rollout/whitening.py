"""Coordinates in which the loss curves about equally in every direction.

In the weights themselves its curvatures span sixteen decades, and L-BFGS makes no headway. The Gauss-Newton
matrix is near a Kronecker product of one factor for the features and one for the equations, so each is
whitened on its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.parameters import parameter_rows
from ...model.splits import spread
from .trajectories import Trajectories
from .windows import CEILING, Windows

_FEATURE_DAMPING = 1e-10  # directions that the data excites less than this are left nearly as they are
_STATE_DAMPING = 1e-6
_PROBES = 4
_PROBED_INTERVALS = 512


@dataclass(frozen=True)
class Whitening:
    features: Tensor  # (term, monomial, direction)
    equations: Tensor  # (state, state)
    starts: Tensor  # (state, state): the same for a window's initial state

    def weights(self, change: Tensor) -> Tensor:
        """(direction, state) to a change of the weights."""
        return self.features @ (change @ self.equations)


def whiten_features(runs: Trajectories) -> Tensor:
    """(term, monomial, direction): combinations of the features that are orthonormal over the data."""
    features, a, amplitude = runs.model.features, runs.samples.a, runs.samples.amplitude
    rows = spread(torch.arange(len(a), device=a.device), 4096 + 4 * features.count(a.shape[1]))
    theta = features.theta(parameter_rows(runs.data)[rows])
    matrix = features(a[rows] / amplitude, theta) / len(rows) ** 0.5
    _, values, right = torch.linalg.svd(torch.linalg.qr(matrix, mode="r")[1], full_matrices=False)
    units = features(torch.full_like(a[:1], amplitude), torch.ones_like(theta[:1])).T
    return features.as_weights(right.T / (values**2 + _FEATURE_DAMPING).sqrt() / units)


def whiten(windows: Windows, weights: Tensor, features: Tensor) -> Whitening:
    """Measure how strongly the forecasts answer to each equation, by the gradients of random errors."""
    samples, size = windows.runs.samples, weights.shape[-1]
    count = max(_PROBED_INTERVALS // (windows.t.shape[1] - 1), 16)
    windows = windows.select(spread(torch.arange(len(windows), device=weights.device), count))
    # A shift counts by how much it changes the field.
    units = torch.cat([torch.ones_like(samples.a[0]), samples.aligned.stiffness.mean(0).diagonal().sqrt()])
    generator = torch.Generator().manual_seed(0)
    grams = weights.new_zeros(2, size, size)
    for _, batch in windows.batches(windows.forecast(weights)):
        unknowns = [weights.new_zeros(rows, size).requires_grad_() for rows in (features.shape[-1], len(batch))]
        y = batch.forecast(weights + features @ unknowns[0], unknowns[1]).y
        errors, sound = batch.errors(y.detach())
        scale = (sound * (batch.share / batch.energy).sqrt() / (1 + errors / CEILING))[..., None] * units
        for _ in range(_PROBES):
            noise = torch.randn(y.shape, generator=generator, dtype=y.dtype, device="cpu").to(y.device)
            gradients = torch.autograd.grad(y, unknowns, scale * noise, retain_graph=True)
            grams += torch.stack([g.T @ g for g in gradients]).nan_to_num(0.0, 0.0, 0.0)
    # Per direction and per window, which puts both kinds of unknown on one scale.
    return Whitening(features, _inverse_root(grams[0] / features.shape[-1]), _inverse_root(grams[1] / len(windows)))


def _inverse_root(gram: Tensor) -> Tensor:
    """R with R gram R^T near the identity. The diagonal goes first, so that damping knows no units."""
    scale = torch.where(gram.diagonal() > 0, gram.diagonal(), 1.0).rsqrt()
    values, vectors = torch.linalg.eigh(scale[:, None] * gram * scale)
    return (vectors / (values.clamp(min=0) + _STATE_DAMPING).sqrt()).T * scale
