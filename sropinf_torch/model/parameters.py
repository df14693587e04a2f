"""The parameters that a model was trained on, and the terms in which its operators depend on them."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..space.snapshots import Snapshots
from ..tensors import Device


@dataclass(frozen=True)
class ParameterRange:
    """Operators are sum_q theta_q(parameters) W_q.

    Affine: theta is 1 and the parameters, scaled to [-1, 1]. Interpolated: there is one W_q for each of the
    `nodes`, and theta holds the weights of a polyharmonic spline, for one parameter the natural cubic one.
    """

    names: tuple[str, ...]
    low: Tensor  # (p,): the range of the training values
    high: Tensor
    nodes: Tensor | None = None  # (node, p)

    @staticmethod
    def of(data: Snapshots) -> "ParameterRange":
        values = parameter_rows(data)
        return ParameterRange(data.parameter_names, values.amin(0), values.amax(0))

    @property
    def terms(self) -> int:
        return 1 + len(self.names) if self.nodes is None else len(self.nodes)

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

    def to(self, device: Device) -> Self:
        nodes = None if self.nodes is None else self.nodes.to(device)
        return replace(self, low=self.low.to(device), high=self.high.to(device), nodes=nodes)


def parameter_rows(data: Snapshots) -> Tensor:
    """Return the parameters at each snapshot, as (row, p)."""
    if data.parameters is None:
        return data.t.new_zeros(sum(data.counts), 0)
    values = data.parameters if data.parameters.ndim == 3 else data.parameters[:, None]
    return values.expand(-1, max(data.counts), -1)[data.timetable.valid]


def spans(theta: Tensor) -> bool:
    """Whether rows of parameter terms tell every term apart."""
    return int(torch.linalg.matrix_rank(theta, rtol=1e-6)) == theta.shape[1]
