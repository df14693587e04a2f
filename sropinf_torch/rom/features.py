"""The feature map: terms in the parameters, times monomials of the amplitudes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..integrate.monomials import monomial_count, monomials
from ..tensors import Device


class Penalty(NamedTuple):
    """The Tikhonov weights of the shape and the shift equation, against the mean squared residual.

    They weigh the coefficients of the monomials of a / amplitude. The paper's have an amplitude of 1. The
    search takes the data's RMS, which makes its choice independent of the field's units.
    """

    shape: float
    shift: float
    amplitude: float = 1.0


@dataclass(frozen=True)
class Features:
    """Operators are sum_q theta_q(parameters) W_q.

    Affine: theta is 1 and the parameters, scaled to [-1, 1]. Interpolated: there is one W_q for each of the
    `nodes`, and theta holds the weights of a polyharmonic spline, for one parameter the natural cubic one.
    """

    degree: int
    constant: bool
    names: tuple[str, ...]
    low: Tensor  # (p,): the range of the training values
    high: Tensor
    nodes: Tensor | None = None  # (node, p)

    @property
    def terms(self) -> int:
        return 1 + len(self.names) if self.nodes is None else len(self.nodes)

    def count(self, rank: int) -> int:
        """How many coefficients each equation has to learn."""
        return self.terms * (monomial_count(rank, self.degree) - (not self.constant))

    def __call__(self, a: Tensor, theta: Tensor) -> Tensor:
        """(sample, rank) and (sample, term) to (sample, count)."""
        return (theta[:, :, None] * monomials(a, self.degree)[:, None, int(not self.constant) :]).flatten(1)

    def as_weights(self, coefficients: Tensor) -> Tensor:
        """(..., count, state) to (..., term, monomial, state), which always has a row for the constant."""
        return torch.nn.functional.pad(coefficients.unflatten(-2, (self.terms, -1)), (0, 0, int(not self.constant), 0))

    def theta(self, parameters: Tensor) -> Tensor:
        """(..., p) to (..., term)."""
        if self.nodes is None:
            return self.affine(parameters)
        nodes = self.affine(self.nodes)

        def row(points: Tensor) -> Tensor:
            # The tiny offset keeps the second derivative of the power finite at a node.
            cubes = ((points[..., None, :] - nodes).square().sum(-1) + 1e-300) ** 1.5
            return torch.cat([cubes, points], -1)

        system = torch.cat([row(nodes), torch.nn.functional.pad(nodes.T, (0, nodes.shape[1]))])
        return row(self.affine(parameters)) @ torch.linalg.pinv(system)[:, : len(nodes)]

    def affine(self, parameters: Tensor) -> Tensor:
        half = (self.high - self.low) / 2
        scaled = (parameters - (self.low + half)) / torch.where(half > 0, half, torch.inf)
        return torch.cat([scaled.new_ones(*scaled.shape[:-1], 1), scaled], -1)

    def to(self, device: Device) -> "Features":
        nodes = None if self.nodes is None else self.nodes.to(device)
        return replace(self, low=self.low.to(device), high=self.high.to(device), nodes=nodes)
