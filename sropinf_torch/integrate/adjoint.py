"""Gradients of a Radau solution, by the discrete adjoint of the steps that were taken.

Either back end integrates without a graph and records its steps. The backward pass then solves one
transposed stage system per step, which is as stable as the method itself. The step sizes count as constants.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import tableau as rk
from .radau import powers
from .solution import Mesh, Solution
from .system import System

_BLOCK_VALUES = 2**22  # Jacobians are made for this many values at a time


def with_gradients(system: System, y0: Tensor, solution: Solution, mesh: Mesh) -> Solution:
    """Connect `solution.y` to y0 and to whatever the right-hand side depends on."""
    t = solution.t.expand(len(y0), -1)
    taken = mesh.size > 0
    # Padding rests at a point where the right-hand side is finite, or its zero weight would give NaN.
    sound = taken.any(1)
    members = sound.nonzero()[:, 0]
    y = torch.where((t == t[:, :1])[..., None], y0[:, None], solution.y)
    if not len(members):
        return replace(solution, y=y)
    system, t, taken = system.select(members), t[members], taken[members]
    stages = torch.where(taken[..., None, None], mesh.stages[members], mesh.stages[members, :1])
    mesh = Mesh(mesh.start[members], mesh.size[members], stages)
    times = t[:, :1, None] + mesh.start[..., None] + mesh.size[..., None] * y0.new_tensor(rk.NODES)
    slopes = system.rhs(times.flatten(1), stages.flatten(1, 2))
    traced = _Adjoint.apply(y0[members], slopes, solution.y[members], system, mesh, times, t - t[:, :1])
    return replace(solution, y=y.index_copy(0, members, traced))


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        y0: Tensor,
        slopes: Tensor,
        y: Tensor,
        system: System,
        mesh: Mesh,
        times: Tensor,
        outputs: Tensor,
    ) -> Tensor:
        ctx.facts = (system, mesh, times, outputs, y.isfinite())
        return y.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        system, mesh, times, outputs, reached = ctx.facts
        on_start, on_stages = _seeds(torch.where(reached, grad, 0.0), mesh, outputs)
        count, steps, _, size = mesh.stages.shape
        a = grad.new_tensor(rk.A)
        adjoint, on_slopes = grad.new_zeros(count, size), torch.zeros_like(mesh.stages)
        block = max(1, _BLOCK_VALUES // (count * (3 * size) ** 2))
        for first in reversed(range(0, steps, block)):
            part = slice(first, first + block)
            jacobians = system.jacobian(times[:, part].flatten(1), mesh.stages[:, part].flatten(1, 2))
            ha = mesh.size[:, part, None, None] * a.T
            # The stage system I - h (A x J), as (step, member, stage, row, stage, column). In this order its
            # transpose is in LAPACK's layout already.
            jacobians = jacobians.unflatten(1, (-1, 3)).permute(1, 0, 3, 2, 4).contiguous()
            factors = -ha.permute(1, 0, 3, 2).contiguous()
            matrices = (factors[:, :, :, None, :, None] * jacobians[:, :, None]).flatten(4).flatten(2, 3)
            matrices.diagonal(dim1=2, dim2=3).add_(1.0)
            lu, pivots, _ = torch.linalg.lu_factor_ex(matrices.mT)
            for i in reversed(range(len(lu))):
                seed = on_stages[:, first + i]
                seed[:, 2] += adjoint
                multipliers = torch.linalg.lu_solve(lu[i], pivots[i], seed.reshape(count, -1, 1)).view(count, 3, size)
                on_slopes[:, first + i] = ha[:, i] @ multipliers
                # With every stage Y = y + h A f(Y), the start gathers all three multipliers.
                adjoint = multipliers.sum(1) + on_start[:, first + i]
        return adjoint, on_slopes.flatten(1, 2), None, None, None, None, None


def _seeds(grad: Tensor, mesh: Mesh, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Spread the outputs' gradients over the start and the three stages of the steps that hold them."""
    starts = mesh.start.masked_fill(mesh.size == 0, torch.inf)
    step = (torch.searchsorted(starts, outputs.contiguous()) - 1).clamp(min=0)
    s = ((outputs - mesh.start.gather(1, step)) / mesh.size.gather(1, step)).clamp(0, 1)
    shares = powers(s) @ grad.new_tensor(rk.DENSE)
    place = (torch.arange(len(grad), device=grad.device)[:, None], step)
    on_stages = torch.zeros_like(mesh.stages).index_put_(place, shares[..., None] * grad[:, :, None], accumulate=True)
    on_start = torch.zeros_like(mesh.stages[:, :, 0])
    return on_start.index_put_(place, (1 - shares.sum(-1, keepdim=True)) * grad, accumulate=True), on_stages
