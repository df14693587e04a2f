"""The ODE of every reduced model, in PyTorch.

The state is y = [a, c]: `rank` amplitudes and 0 to 4 shifts. With parameter terms theta(t),

    [f; g] = sum_q theta_q W_q monomials(a),    S(a) c' = -g,    a' = f + sum_k c'_k C_k a.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from .monomials import monomial_columns, monomial_factors, monomial_table
from .signal import Signal, select_members

# A library orders a product's sums by its shape, which shows in float32. So the points are taken in blocks of one
# size, and a member does not depend on its batch. A GPU needs large blocks to be busy.
_CPU_BLOCK, _GPU_BLOCK = 64, 2048


@dataclass(frozen=True)
class PolynomialSystem:
    weights: Tensor  # (model, term, monomial, state)
    transport: Tensor  # (shift, rank, state): a @ transport[k] is C_k a, followed by column k of S(a)
    degree: int
    delta: float  # the safeguard: c' = -(S^T S + delta)^-1 S^T g
    theta: Tensor | Signal  # (member, term)
    owner: Tensor | None = None  # (member,): each member's model, when there are several
    in_float32: bool = False  # for the monomials in `rhs` and their product with the weights of one model
    factors: Tensor = field(init=False)  # looked up once, since `torch.compile` would trace through a cache

    def __post_init__(self) -> None:
        object.__setattr__(self, "factors", monomial_factors(self.rank, self.degree, self.weights.device))

    @property
    def rank(self) -> int:
        return self.transport.shape[1]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All that a derivative may be taken with respect to."""
        return self.weights, self.transport, self.theta.values if isinstance(self.theta, Signal) else self.theta

    def rhs(self, t: Tensor, y: Tensor) -> Tensor:
        a = y.flatten(0, 1).t()[: self.rank]
        if self.in_float32:
            slopes = self._polynomial32(t, a)
        else:
            slopes = self._combine(t, monomial_columns(a, self.factors), self.weights)
        if self.transport.shape[0]:
            slopes = self._transported(slopes, self._moved(a))
        return slopes.t().contiguous().view(y.shape)

    def jacobian(self, t: Tensor, y: Tensor) -> Tensor:
        rank, shifts = self.rank, len(self.transport)
        a = y.flatten(0, 1).t()[:rank]
        # Block j of `slopes` is the derivative with respect to a_j.
        lower = monomial_columns(a, monomial_factors(rank, self.degree - 1, a.device))
        slopes = self._combine(t, lower, self._slope_weights).unflatten(0, (rank, -1))
        if shifts:
            g, moved = self._combine(t, monomial_columns(a, self.factors), self.weights[..., rank:]), self._moved(a)
            speed, push = self._speed(moved[:, rank:], g), None
            slopes = torch.addmm(slopes.flatten(0, 1), self.transport.flatten(1).T, speed).view(slopes.shape)
            if self.delta:  # the speed then misses its equation, and so a change of S acts on it twice
                push = self.transport[..., rank:].transpose(0, 1) @ (g + (speed[:, None] * moved[:, rank:]).sum(0))
            slopes = self._transported(slopes, moved, push)
        return torch.constant_pad_nd(slopes, (0, 0, 0, 0, 0, shifts)).permute(2, 1, 0).unflatten(0, y.shape[:2])

    def select(self, members: Tensor) -> "PolynomialSystem":
        theta = select_members(self.theta, members) if isinstance(self.theta, Signal) else self.theta[members]
        return replace(self, theta=theta, owner=None if self.owner is None else self.owner[members])

    @cached_property
    def _slope_weights(self) -> Tensor:
        """(model, term, lower monomial, rank x state): the polynomial's derivatives."""
        table = monomial_table(self.rank, self.degree)
        raised, power = (torch.as_tensor(x.T.copy(), device=self.weights.device) for x in (table.raised, table.power))
        return (self.weights.detach()[:, :, raised] * power[..., None]).flatten(-2)

    @cached_property
    def _weights32(self) -> Tensor:
        return self.weights.detach().flatten(0, 2).t().float()

    # Below, the points of all members lie along the last dimension. On the CPU that halves the products' time.

    def _terms(self, t: Tensor) -> Tensor:
        """Return the parameter terms, as (term, point)."""
        theta = self.theta(t) if isinstance(self.theta, Signal) else self.theta[:, None].expand(*t.shape, -1)
        return theta.flatten(0, 1).T

    def _polynomial32(self, t: Tensor, a: Tensor) -> Tensor:
        """Return [f; g] in float64, from products in float32."""
        size, count, has_terms = _CPU_BLOCK if a.is_cpu else _GPU_BLOCK, a.shape[1], self.weights.shape[1] > 1
        columns, parts = torch.cat([a, self._terms(t)]) if has_terms else a, []
        for block in torch.constant_pad_nd(columns.float(), (0, -count % size)).split(size, 1):
            features = monomial_columns(block[: self.rank], self.factors)
            features = (block[self.rank :, None] * features).flatten(0, 1) if has_terms else features
            parts.append(torch.mm(self._weights32, features))
        return torch.cat(parts, 1)[:, :count].double()

    def _combine(self, t: Tensor, features: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[1] > 1:
            features = (self._terms(t)[:, None] * features).flatten(0, 1)
        if self.owner is None:
            return torch.mm(weights.flatten(0, 2).t(), features)
        return (features.T.unflatten(0, t.shape) @ weights.flatten(1, 2)[self.owner]).flatten(0, 1).T

    def _moved(self, a: Tensor) -> Tensor:
        """Return the transport terms C_k a, as (shift, state, point)."""
        return torch.bmm(self.transport.mT, a.expand(self.transport.shape[0], -1, -1))

    def _transported(self, polynomial: Tensor, moved: Tensor, push: Tensor | None = None) -> Tensor:
        """Turn [f; g] into [f + sum_k c'_k C_k a; c'], both (..., state, point)."""
        sizes = self.rank, moved.shape[0]
        (shape, g), (terms, s_transposed) = polynomial.split_with_sizes(sizes, -2), moved.split_with_sizes(sizes, 1)
        speed = self._speed(s_transposed, g, push)
        for k in range(sizes[1]):
            shape = torch.addcmul(shape, speed.narrow(-2, k, 1), terms[k])
        return torch.cat([shape, speed], -2)

    def _speed(self, s_transposed: Tensor, g: Tensor, push: Tensor | None = None) -> Tensor:
        """-(S^T S + delta)^-1 (S^T g + push). A singular member gives NaN to itself, not an error to all."""
        shifts = s_transposed.shape[0]
        if shifts == 1 and not self.delta:
            return -g / s_transposed[0]
        b = (s_transposed * g.unsqueeze(-3)).sum(-2)
        b = b if push is None else b + push
        if shifts > 2:
            normal = (s_transposed[:, None] * s_transposed).sum(2).permute(2, 0, 1)
            inverse = torch.linalg.inv_ex(normal + torch.diag(b.new_full((shifts,), self.delta))).inverse
            return -(inverse.permute(1, 2, 0) * b.unsqueeze(-3)).sum(-2)
        diagonal = s_transposed.square().sum(1) + self.delta
        if shifts == 1:
            return -b / diagonal
        cross = (s_transposed[0] * s_transposed[1]).sum(0)
        return (cross * b.flip(-2) - diagonal.flip(0) * b) / (diagonal[0] * diagonal[1] - cross**2)
