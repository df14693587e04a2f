"""First derivatives of a solution, by linearising the steps that were taken.

Either back end integrates without a graph and records its steps. Forward mode then takes each step's linear
map in turn, and reverse mode its transpose, which is as stable as the method itself. The step sizes count as constants.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..autodiff import transform_order
from ..errors import InputError
from . import tableau, tsitouras
from .batch import dense_shares
from .solution import Mesh, Solution
from .system import System

_BLOCK_VALUES = 2**22  # Jacobians are made for this many values at a time


def with_gradients(system: System, y0: Tensor, solution: Solution, mesh: Mesh, explicit: bool) -> Solution:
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
    rk, linearised = (tsitouras, _ExplicitSteps) if explicit else (tableau, _RadauSteps)
    times = t[:, :1, None] + mesh.start[..., None] + mesh.size[..., None] * y0.new_tensor(rk.NODES)
    slopes = system.rhs(times.flatten(1), stages.flatten(1, 2)).reshape(stages.shape)
    steps = linearised(system, mesh, y0.new_tensor(rk.DENSE), times, t - t[:, :1], found.isfinite())
    return replace(solution, y=y.index_copy(0, members, _Traced.apply(y0[members], slopes, found, steps)))


def outruns_modes(system: System, t: Tensor, mesh: Mesh) -> Tensor:
    """Return for each member whether the longest explicit step is too long for the Jacobian's fastest mode.

    A mode that is at rest does not limit the steps, so the solution is right, but its derivatives are not.
    """
    if not mesh.size.numel():
        return mesh.size.any(1)
    h, step = mesh.size.max(1)
    rows = h.nonzero()[:, 0]
    if len(rows):
        at, origin = (rows, step[rows]), t.expand(len(h), -1)[rows, :1]
        with torch.no_grad():
            jacobians = system.select(rows).jacobian(origin + mesh.start[at][:, None], mesh.stages[at][:, :1]).detach()
        h[rows] *= torch.linalg.eigvals(jacobians[:, 0].nan_to_num(0.0, 0.0, 0.0)).abs().amax(1)
    return h > tsitouras.RESOLVED


@dataclass(frozen=True)
class _Linearised(ABC):
    """The linear map from changes in the start and in the stages' slopes to changes in the outputs.

    Its arguments may be batched by `vmap`, so nothing made from them is written into another tensor.
    """

    system: System
    mesh: Mesh
    dense: Tensor
    times: Tensor  # (member, step, stage)
    outputs: Tensor  # (member, time), since the member's first
    reached: Tensor  # (member, time, state)

    @abstractmethod
    def _prepare(self, h: Tensor, jacobians: Tensor) -> tuple[Tensor, ...]:
        """Return what `_push` and `_pull` need of each step, from its size and its stages' Jacobians."""

    @abstractmethod
    def _push(self, start: Tensor, slopes: Tensor, *step: Tensor) -> tuple[Tensor, Tensor]:
        """The changes in a step's increments (member, stage, state), and in its end (member, 1, state)."""

    @abstractmethod
    def _pull(self, increments: Tensor, end: Tensor, *step: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose of `_push`."""

    def tangent(self, start: Tensor, slopes: Tensor) -> Tensor:
        points, start = [], start[:, None]
        for number, step in self._steps(backward=False):
            increments, end = self._push(start, slopes[:, number], *step)
            points.append(torch.cat([start, increments], 1))
            start = end
        steps, shares = self._dense_output()
        change = (shares * torch.stack(points, 1).gather(1, steps)).sum(2)
        return torch.where(self.reached, change, torch.nan)

    def adjoint(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose of `tangent`."""
        grad, (steps, shares) = torch.where(self.reached, grad, 0.0), self._dense_output()
        count, most, stages, size = self.mesh.stages.shape
        seeds = grad.new_zeros(count, most, 1 + stages, size).scatter_add(1, steps, shares * grad[:, :, None])
        adjoint, on_slopes = seeds.new_zeros(count, 1, size), []
        for number, step in self._steps(backward=True):
            on_start, on_step = self._pull(seeds[:, number, 1:], adjoint, *step)
            adjoint = on_start + seeds[:, number, :1]
            on_slopes.append(on_step)
        return adjoint[:, 0], torch.stack(on_slopes[::-1], 1)

    def _steps(self, backward: bool) -> Iterator[tuple[int, list[Tensor]]]:
        mesh, order = self.mesh, -1 if backward else 1
        count, steps, stages, size = mesh.stages.shape
        block = max(1, _BLOCK_VALUES // (9 * count * size**2))
        for first in range(0, steps, block)[::order]:
            part = slice(first, first + block)
            with torch.no_grad():
                jacobians = self.system.jacobian(self.times[:, part].flatten(1), mesh.stages[:, part].flatten(1, 2))
            jacobians = jacobians.detach().unflatten(1, (-1, stages)).transpose(0, 1)
            prepared = self._prepare(mesh.size[:, part].T[..., None, None], jacobians)
            for i in range(len(jacobians))[::order]:
                yield first + i, [x[i] for x in prepared]

    def _dense_output(self) -> tuple[Tensor, Tensor]:
        """The step that holds each output, and the shares of its start and increments: (member, time, point, state)."""
        mesh, outputs = self.mesh, self.outputs
        starts = mesh.start.masked_fill(mesh.size == 0, torch.inf)
        step = (torch.searchsorted(starts, outputs.contiguous()) - 1).clamp(min=0)
        s = ((outputs - mesh.start.gather(1, step)) / mesh.size.gather(1, step)).clamp(0, 1)
        shares = torch.nn.functional.pad(dense_shares(s, self.dense), (1, 0), value=1.0)[..., None]
        return step[..., None, None].expand(-1, -1, shares.shape[2], mesh.stages.shape[-1]), shares


class _RadauSteps(_Linearised):
    """The stages are Y = y + h A f(Y), and the increments Y - y."""

    def _prepare(self, h: Tensor, jacobians: Tensor) -> tuple[Tensor, ...]:
        """Return h A, and the LU factors of the transpose of I - h (A x J)."""
        ha = h * h.new_tensor(tableau.A)
        # As (step, member, stage, row, stage, column). In this order the transpose is in LAPACK's layout already.
        jacobians, factors = jacobians.transpose(2, 3).contiguous(), -ha.contiguous()
        matrices = (factors[:, :, :, None, :, None] * jacobians[:, :, None]).flatten(4).flatten(2, 3)
        matrices.diagonal(dim1=2, dim2=3).add_(1.0)
        return ha, *torch.linalg.lu_factor_ex(matrices.mT)[:2]

    def _push(self, start: Tensor, slopes: Tensor, *step: Tensor) -> tuple[Tensor, Tensor]:
        ha, lu, pivots = step
        known = (start + ha @ slopes).flatten(1)[..., None]
        stages = torch.linalg.lu_solve(lu, pivots, known, adjoint=True).reshape(len(start), 3, -1)
        return stages - start, stages[:, 2:]

    def _pull(self, increments: Tensor, end: Tensor, *step: Tensor) -> tuple[Tensor, Tensor]:
        ha, lu, pivots = step
        seed = increments + torch.nn.functional.pad(end, (0, 0, 2, 0))
        multipliers = torch.linalg.lu_solve(lu, pivots, seed.reshape(len(seed), -1, 1)).reshape(seed.shape)
        return (multipliers - increments).sum(1, keepdim=True), ha.mT @ multipliers


class _ExplicitSteps(_Linearised):
    """The increments are Z = h f(y + A Z), each from those before it."""

    def _prepare(self, h: Tensor, jacobians: Tensor) -> tuple[Tensor, ...]:
        return h, h[..., None] * jacobians, h.new_tensor(tsitouras.A).expand(len(h), -1, -1)

    def _push(self, start: Tensor, slopes: Tensor, *step: Tensor) -> tuple[Tensor, Tensor]:
        h, hj, a = step
        stages, known, increments = start.expand(-1, len(a), -1), h * slopes, []
        for i in range(len(a)):
            increments.append(known[:, i, None] + stages[:, i, None] @ hj[:, i].mT)
            stages = stages + a[:, i, None] * increments[-1]
        return torch.cat(increments, 1), stages[:, -1:]

    def _pull(self, increments: Tensor, end: Tensor, *step: Tensor) -> tuple[Tensor, Tensor]:
        h, hj, a = step
        on_start, increments = end, increments + a[-1, :, None] * end
        for i in reversed(range(len(a))):
            on_stage = increments[:, i, None] @ hj[:, i]
            on_start, increments = on_start + on_stage, increments + a[i, :, None] * on_stage
        return on_start, h * increments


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
        "the methods radau, tsit5 and auto have first derivatives only, in reverse or forward mode; for second ones, "
        "use the method dopri5 with torch.autograd, or rk4 with torch.func"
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
