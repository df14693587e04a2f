"""First derivatives of a Radau solution, by linearising the steps that were taken.

Either back end integrates without a graph and records its steps. Forward mode then solves one stage system per
step, and reverse mode its transpose, which is as stable as the method itself. The step sizes count as constants.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..autodiff import transform_order
from ..errors import InputError
from . import tableau as rk
from .radau import powers
from .solution import Mesh, Solution
from .system import System

_BLOCK_VALUES = 2**22  # Jacobians are made for this many values at a time


def with_gradients(system: System, y0: Tensor, solution: Solution, mesh: Mesh) -> Solution:
    """Connect `solution.y` to y0 and to whatever the right-hand side depends on."""
    if transform_order() > 1:  # PyTorch would take a second derivative of `jvp` to be zero
        _refuse_second_order()
    t = solution.t.expand(len(y0), -1)
    taken = mesh.size > 0
    # Padding rests at a point where the right-hand side is finite, or its zero weight would give NaN.
    sound = taken.any(1)
    members = sound.nonzero()[:, 0]
    y = torch.where((t == t[:, :1])[..., None], y0[:, None], solution.y)
    if not len(members):
        return replace(solution, y=y)
    system, t, taken, found = system.select(members), t[members], taken[members], solution.y[members]
    stages = torch.where(taken[..., None, None], mesh.stages[members], mesh.stages[members, :1])
    mesh = Mesh(mesh.start[members], mesh.size[members], stages)
    times = t[:, :1, None] + mesh.start[..., None] + mesh.size[..., None] * y0.new_tensor(rk.NODES)
    slopes = system.rhs(times.flatten(1), stages.flatten(1, 2)).unflatten(1, (-1, 3))
    steps = _Linearised(system, mesh, times, t - t[:, :1], found.isfinite())
    return replace(solution, y=y.index_copy(0, members, _Traced.apply(y0[members], slopes, found, steps)))


@dataclass(frozen=True)
class _Linearised:
    """The linear map from changes in the start and in the stages' slopes to changes in the outputs.

    Its arguments may be batched by `vmap`, so nothing made from them is written into another tensor.
    """

    system: System
    mesh: Mesh
    times: Tensor  # (member, step, 3)
    outputs: Tensor  # (member, time), since the member's first
    reached: Tensor  # (member, time, state)

    def tangent(self, start: Tensor, slopes: Tensor) -> Tensor:
        """Each step's stages are Y = y + h A f(Y), and the last of them starts the next."""
        points = []
        for step, ha, lu, pivots in self._stage_systems(backward=False):
            known = (start[:, None] + ha.mT @ slopes[:, step]).flatten(1)[..., None]
            stages = torch.linalg.lu_solve(lu, pivots, known, adjoint=True).reshape(len(start), 3, -1)
            points.append(torch.cat([start[:, None], stages], 1))
            start = stages[:, 2]
        steps, shares = self._dense_output()
        change = (shares * torch.stack(points, 1).gather(1, steps)).sum(2)
        return torch.where(self.reached, change, torch.nan)

    def adjoint(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose of `tangent`."""
        grad, (steps, shares) = torch.where(self.reached, grad, 0.0), self._dense_output()
        count, most, _, size = self.mesh.stages.shape
        seeds = grad.new_zeros(count, most, 4, size).scatter_add(1, steps, shares * grad[:, :, None])
        adjoint, on_slopes, last = seeds.new_zeros(count, size), [], shares.new_tensor([[0.0], [0.0], [1.0]])
        for step, ha, lu, pivots in self._stage_systems(backward=True):
            seed = torch.addcmul(seeds[:, step, 1:], last, adjoint[:, None])
            multipliers = torch.linalg.lu_solve(lu, pivots, seed.reshape(count, -1, 1)).reshape(seed.shape)
            on_slopes.append(ha @ multipliers)
            adjoint = multipliers.sum(1) + seeds[:, step, 0]
        return adjoint, torch.stack(on_slopes[::-1], 1)

    def _stage_systems(self, backward: bool) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """For each step in turn: its number, h A^T, and the LU factors of the transpose of I - h (A x J)."""
        mesh, order = self.mesh, -1 if backward else 1
        count, steps, _, size = mesh.stages.shape
        block = max(1, _BLOCK_VALUES // (count * (3 * size) ** 2))
        for first in range(0, steps, block)[::order]:
            part = slice(first, first + block)
            with torch.no_grad():
                jacobians = self.system.jacobian(self.times[:, part].flatten(1), mesh.stages[:, part].flatten(1, 2))
            ha = mesh.size[:, part, None, None] * mesh.size.new_tensor(rk.A).T
            # As (step, member, stage, row, stage, column). In this order the transpose is in LAPACK's layout already.
            jacobians = jacobians.detach().unflatten(1, (-1, 3)).permute(1, 0, 3, 2, 4).contiguous()
            factors = -ha.permute(1, 0, 3, 2).contiguous()
            matrices = (factors[:, :, :, None, :, None] * jacobians[:, :, None]).flatten(4).flatten(2, 3)
            matrices.diagonal(dim1=2, dim2=3).add_(1.0)
            lu, pivots, _ = torch.linalg.lu_factor_ex(matrices.mT)
            for i in range(len(lu))[::order]:
                yield first + i, ha[:, i], lu[i], pivots[i]

    def _dense_output(self) -> tuple[Tensor, Tensor]:
        """The step that holds each output, and the shares of its start and stages: (member, time, 4, state)."""
        mesh, outputs = self.mesh, self.outputs
        starts = mesh.start.masked_fill(mesh.size == 0, torch.inf)
        step = (torch.searchsorted(starts, outputs.contiguous()) - 1).clamp(min=0)
        s = ((outputs - mesh.start.gather(1, step)) / mesh.size.gather(1, step)).clamp(0, 1)
        shares = powers(s) @ s.new_tensor(rk.DENSE)
        shares = torch.cat([1 - shares.sum(-1, keepdim=True), shares], -1)[..., None]
        return step[..., None, None].expand(-1, -1, 4, mesh.stages.shape[-1]), shares


class _Traced(torch.autograd.Function):
    generate_vmap_rule = True  # for jacfwd, which batches the tangents alone

    @staticmethod
    def forward(y0: Tensor, slopes: Tensor, y: Tensor, steps: _Linearised) -> Tensor:
        return y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        y0, slopes, _, ctx.steps = inputs
        ctx.save_for_backward(y0, slopes)
        ctx.save_for_forward(y0, slopes)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        zero = _FirstOrderOnly.apply(*ctx.saved_tensors)
        return *(part + zero for part in ctx.steps.adjoint(grad)), None, None

    @staticmethod
    def jvp(ctx: Any, start: Tensor, slopes: Tensor, *_: Any) -> Tensor:
        return ctx.steps.tangent(start, slopes) + _FirstOrderOnly.apply(*ctx.saved_tensors)


def _refuse_second_order() -> NoReturn:
    raise InputError(
        "the method radau has first derivatives only, in reverse or forward mode; for second ones, use the method "
        "dopri5 with torch.autograd, or rk4 with torch.func"
    )


class _FirstOrderOnly(torch.autograd.Function):
    """A zero that stands for the linear map's own dependence on the problem, and refuses to be differentiated.

    `once_differentiable` would not do: `autograd.grad` skips its error, which is not tied to the inputs.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(y0: Tensor, slopes: Tensor) -> Tensor:
        return y0.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        _refuse_second_order()

    jvp = backward
