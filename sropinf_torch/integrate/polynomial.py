"""The ODE of every reduced model, in PyTorch.

The state is y = [a, c]: `rank` amplitudes and 0 to 4 shifts. With parameter terms theta(t),

    [f; g] = sum_q theta_q W_q monomials(a),    S(a) c' = -g,    a' = f + sum_k c'_k C_k a.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .monomials import monomial_table, monomials
from .signal import Signal, select_members


@dataclass(frozen=True)
class PolynomialSystem:
    weights: Tensor  # (model, term, monomial, state)
    transport: Tensor  # (shift, rank, state): a @ transport[k] is C_k a, followed by column k of S(a)
    degree: int
    delta: float  # the safeguard: c' = -(S^T S + delta)^-1 S^T g
    theta: Tensor | Signal  # (member, term)
    owner: Tensor | None = None  # (member,): each member's model, when there are several

    @property
    def rank(self) -> int:
        return self.transport.shape[1]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All that a derivative may be taken with respect to."""
        return self.weights, self.transport, self.theta.values if isinstance(self.theta, Signal) else self.theta

    def rhs(self, t: Tensor, y: Tensor) -> Tensor:
        a = y[..., : self.rank]
        polynomial = self._combine(t, monomials(a, self.degree), self.weights)
        if not len(self.transport):
            return polynomial
        moved = self._moved(a)
        speed = self._speed(moved, polynomial)
        shape = polynomial[..., : self.rank] + (speed[..., None] * moved[..., : self.rank]).sum(-2)
        return torch.cat([shape, speed], -1)

    def jacobian(self, t: Tensor, y: Tensor) -> Tensor:
        rank, shifts = self.rank, len(self.transport)
        a = y[..., :rank]
        # Row j of `slopes` is the derivative with respect to a_j.
        slopes = self._combine(t, monomials(a, self.degree - 1), self._slope_weights).unflatten(-1, (rank, -1))
        if shifts:
            polynomial, moved = self._combine(t, monomials(a, self.degree), self.weights), self._moved(a)
            speed, s_transposed = self._speed(moved, polynomial), moved[..., rank:]
            slopes = slopes + (speed @ self.transport.flatten(1)).unflatten(-1, (rank, -1))
            miss = polynomial[..., rank:] + (speed[..., None] * s_transposed).sum(-2)  # 0 unless delta > 0
            push = slopes[..., rank:] @ s_transposed.mT + torch.einsum(
                "kji,...i->...jk", self.transport[..., rank:], miss
            )
            speed_slopes = -self._solve_normal(s_transposed[..., None, :, :], push)
            slopes = torch.cat([slopes[..., :rank] + speed_slopes @ moved[..., :rank], speed_slopes], -1)
        return torch.nn.functional.pad(slopes.mT, (0, shifts))

    def select(self, members: Tensor) -> "PolynomialSystem":
        theta = select_members(self.theta, members) if isinstance(self.theta, Signal) else self.theta[members]
        return replace(self, theta=theta, owner=None if self.owner is None else self.owner[members])

    @cached_property
    def _slope_weights(self) -> Tensor:
        """(model, term, lower monomial, rank x state): the polynomial's derivatives."""
        table = monomial_table(self.rank, self.degree)
        raised, power = (torch.as_tensor(x.T.copy(), device=self.weights.device) for x in (table.raised, table.power))
        return (self.weights.detach()[:, :, raised] * power[..., None]).flatten(-2)

    def _combine(self, t: Tensor, features: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[1] > 1:
            theta = self.theta(t) if isinstance(self.theta, Signal) else self.theta[:, None]
            features = (theta[..., None] * features[..., None, :]).flatten(-2)
        weights = weights.flatten(1, 2)
        return _times(features, weights[0]) if self.owner is None else features @ weights[self.owner]

    def _moved(self, a: Tensor) -> Tensor:
        """(..., shift, state)"""
        return torch.stack([_times(a, block) for block in self.transport], -2)

    def _speed(self, moved: Tensor, polynomial: Tensor) -> Tensor:
        s_transposed, g = moved[..., self.rank :], polynomial[..., None, self.rank :]
        return -self._solve_normal(s_transposed, (s_transposed * g).sum(-1))

    def _solve_normal(self, s_transposed: Tensor, b: Tensor) -> Tensor:
        """(S^T S + delta)^-1 b. A singular member gives NaN to itself, not an error to all."""
        if b.shape[-1] > 2:
            normal = s_transposed @ s_transposed.mT + torch.diag(b.new_full(b.shape[-1:], self.delta))
            return (torch.linalg.inv_ex(normal).inverse * b[..., None, :]).sum(-1)
        diagonal = s_transposed.square().sum(-1) + self.delta
        if b.shape[-1] == 1:
            return b / diagonal
        cross = (s_transposed[..., 0, :] * s_transposed[..., 1, :]).sum(-1, keepdim=True)
        return (diagonal.flip(-1) * b - cross * b.flip(-1)) / (diagonal[..., :1] * diagonal[..., 1:] - cross**2)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix as one product. Left to itself, PyTorch makes one per member of rows that are not contiguous."""
    return (rows.flatten(0, 1) @ matrix).unflatten(0, rows.shape[:2])
