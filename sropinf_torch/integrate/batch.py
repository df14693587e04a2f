"""What the methods of the PyTorch back end share: any system, any device.

All members attempt one step together, each with its own time and size. An attempt has fixed shapes and never waits
for the device, so that a compiler or a CUDA graph could take it. The host waits once between attempts, and once
more for each run of attempts whose outputs it writes.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..autodiff import is_tracked
from .solution import RUNNING, Mesh, Solution, Status
from .step_control import StepControl
from .system import System
from .tableau import EPSILON, GROWTH

_LOG_LENGTH, _LOG_VALUES = 32, 2**22  # the most attempts, and values of theirs, whose outputs wait to be written


class _Untraced(Exception):
    """A derivative is being taken through the right-hand side, but the steps are not being recorded."""


class ActiveMembers:
    """The members still being advanced, as tensors whose first dimension counts them. Each method adds its own.

    A number per member is (member, 1, 1) and a state is (member, 1, state), so that they broadcast as they are.
    """

    def __init__(self, **tensors: Tensor) -> None:
        vars(self).update(tensors)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor: ...

        def __setattr__(self, name: str, value: Tensor) -> None: ...


class Attempt(NamedTuple):
    accepted: Tensor
    steps: Tensor  # accepted before it
    start: Tensor
    size: Tensor
    y: Tensor
    increments: Tensor  # (member, stage, state): the stages and the dense output are y plus mixtures of these


def norm(x: Tensor, dim: int | tuple[int, ...] = -1) -> Tensor:
    return torch.linalg.vector_norm(x, dim=dim, keepdim=True)


def dense_shares(s: Tensor, dense: Tensor) -> Tensor:
    """Return the increments' weights (..., stage) in the output at the fractions `s` of a step."""
    return s[..., None] ** torch.arange(1, len(dense) + 1, device=s.device) @ dense


class Batch(ABC):
    """Integrates from y0 (member, state). With `record`, it keeps the steps taken."""

    DENSE: np.ndarray  # from increments to the coefficients of s, s^2, ...
    STAGES: np.ndarray  # from increments to the stages, less y

    def __init__(self, system: System, y0: Tensor, t: Tensor, control: StepControl, record: bool) -> None:
        self.system, self.control, self.dense = system, control, y0.new_tensor(self.DENSE)
        self.atol, self.rtol = (math.sqrt(y0.shape[1]) * x for x in (control.atol, control.rtol))
        self.log: list[Attempt] = []
        self.record: list[tuple[Tensor, ...]] | None = [] if record else None
        self.m = m = self._start(y0.detach()[:, None], t.expand(len(y0), -1))
        self.result = Solution(
            t,
            torch.where((m.outputs == 0)[..., None], m.y, math.nan),
            m.status.flatten().clone(),
            m.t.flatten().clone(),
            m.steps.flatten().clone(),
        )

    @abstractmethod
    def attempt(self) -> Attempt:
        """Try a step for every member, and end with `_conclude`."""

    @classmethod
    def solve(
        cls, system: System, y0: Tensor, t: Tensor, control: StepControl, record: bool, **settings: float
    ) -> tuple[Solution, Mesh | None]:
        """Return the solution, and the steps taken if `record` is set or the right-hand side needs gradients."""
        if not record:  # gradients stay on, since a right-hand side may turn to a tracked tensor at any time
            with suppress(_Untraced):
                return cls(system, y0, t, control, False, **settings).run()
        with torch.no_grad():
            return cls(system, y0, t, control, True, **settings).run()

    def run(self) -> tuple[Solution, Mesh | None]:
        while running := self._synchronise():
            if running <= 0.8 * len(self.m.y):
                self._retire()
            self.log.append(last := self.attempt())
            if len(self.log) >= min(_LOG_LENGTH, _LOG_VALUES // last.increments.numel()):
                self._write_outputs()
        self._retire()
        return self.result, None if self.record is None else self._mesh(self.record)

    def _synchronise(self) -> int:
        """How many members are running."""
        return int(self.m.running.sum())

    def _rhs(self, t: Tensor, y: Tensor) -> Tensor:
        slopes = self.system.rhs(t, y)
        if self.record is not None:
            return slopes.detach()
        if is_tracked(slopes):
            raise _Untraced
        return slopes

    def _tolerance(self, size: Tensor) -> Tensor:
        """Return atol + rtol size, scaled so that the `norm` of an error over it is a root mean square."""
        return torch.addcmul(self.atol, self.rtol, size)

    def _steadied(self, factor: Tensor) -> Tensor:
        """Round a factor of the step size, if the products are in float32.

        Its last digits depend on the batch, and would tip those products' roundings, which are far larger.
        """
        return factor.float().double() if getattr(self.system, "in_float32", False) else factor

    def _largest(self, y: Tensor) -> Tensor:
        """The largest amplitude; shifts do not count."""
        return (y * (self.control.rtol > 0)).abs().amax(2, keepdim=True)

    def _start(self, y: Tensor, t: Tensor) -> ActiveMembers:
        control, outputs = self.control, (t - t[:, :1]).contiguous()
        end, f, scale = outputs[:, -1:, None], self._rhs(t[:, :1], y), self._tolerance(y.abs())
        h = 0.01 * norm(y * (control.rtol > 0) / scale).clamp(min=1.0) / norm(f / scale)
        h, zeros = (
            torch.fmin(self._steadied(h), 1e-3 * end).clamp(control.min_step, control.max_step),
            torch.zeros_like(end),
        )
        status, final = zeros.long().masked_fill(end > 0, RUNNING), h * (1 + 1e-8) >= end
        status = status.masked_fill(~(y + f).isfinite().all(2, keepdim=True), Status.DIVERGED)
        return ActiveMembers(
            index=torch.arange(len(y), device=y.device),  # the place in the whole batch
            origin=t[:, :1, None],  # the first time; the others count from it
            outputs=outputs,
            end=end,
            least_h=1e-30 * end,
            status=status,
            running=status == RUNNING,
            t=zeros,
            y=y,
            f=f,
            initial_size=self._largest(y),
            h=torch.where(final, end, h),  # of the next attempt
            final=final,
            steps=zeros.long(),
            attempts=zeros.long(),
            rejected=zeros.bool(),
        )

    def _conclude(self, judged: Tensor, good: Tensor, y: Tensor, f: Tensor, z: Tensor, proposed: Tensor) -> Attempt:
        """Move the `good` members to y and f, and give the `judged` ones a status. The others must propose m.h."""
        m, control = self.m, self.control
        accept = good & (y.abs() <= control.bound).all(2, keepdim=True)
        attempt, finished = Attempt(accept, m.steps, m.t, m.h, m.y, z), accept & m.final
        m.t = torch.where(finished, m.end, torch.where(accept, m.t + m.h, m.t))
        m.y, m.f = torch.where(accept, y, m.y), torch.where(accept, f, m.f)
        m.steps, m.attempts = m.steps + accept, m.attempts + judged
        m.rejected = torch.where(judged, ~accept, m.rejected)
        proposed, left = proposed.clamp(max=control.max_step), m.end - m.t
        stalled = proposed < torch.add(m.least_h, m.t, alpha=8 * EPSILON)
        if control.min_step:  # a short first or last step is no failure, nor is one that is growing
            stalled = stalled | ((proposed < m.h.clamp(max=control.min_step)) & (m.t > 0) & (left > control.min_step))
        status = m.status.masked_fill(m.attempts >= control.max_steps, Status.OUT_OF_STEPS)
        status = status.masked_fill(stalled, Status.STALLED).masked_fill(good ^ accept, Status.DIVERGED)
        m.status = torch.where(judged, status.masked_fill(finished, Status.SUCCESS), m.status)
        m.running, m.final = m.status == RUNNING, torch.add(m.t, proposed, alpha=1 + 1e-8) >= m.end
        m.h = torch.where(m.running, torch.where(m.final, left, proposed), m.h)
        return attempt

    def _outcome(self) -> tuple[Tensor, Tensor]:
        """Each member's status and steps."""
        m = self.m
        grown = (m.status == Status.STALLED) & (self._largest(m.y) > GROWTH * m.initial_size)
        return m.status.masked_fill(grown, Status.DIVERGED), m.steps

    def _retire(self) -> None:
        """Note how members ended, and go on without them."""
        self._write_outputs()
        m, result = self.m, self.result
        result.status[m.index], result.steps[m.index] = (x.flatten() for x in self._outcome())
        result.failed_at[m.index] = torch.where(m.status > 0, m.origin + m.t, math.nan).flatten()
        keep = m.running.nonzero()[:, 0]
        self.m = ActiveMembers(**{name: value[keep] for name, value in vars(m).items()})
        self.system = self.system.select(keep)

    def _write_outputs(self) -> None:
        """Write the outputs that the logged attempts have passed, and empty the log."""
        if not self.log:
            return
        m, (*numbers, states, increments) = self.m, zip(*self.log, strict=True)
        accepted, steps, start, size = (torch.cat(column, 1)[..., 0] for column in numbers)
        y, z, self.log = torch.cat(states, 1), torch.stack(increments, 1), []
        rows, times = ((m.outputs > start[:, :1]) & (m.outputs <= m.t[:, 0])).nonzero().unbind(1)
        at = rows, torch.searchsorted(start, m.outputs)[rows, times] - 1  # a rejected attempt shares the next's start
        values, shares = y[at], dense_shares((m.outputs[rows, times] - start[at]) / size[at], self.dense)
        for stage in range(z.shape[2]):
            values = torch.addcmul(values, shares[:, stage, None], z[:, :, stage][at])
        self.result.y[m.index[rows], times] = values
        if self.record is not None:
            members, stages = m.index[:, None].expand_as(steps), y[:, :, None] + z.new_tensor(self.STAGES) @ z
            self.record.append(tuple(x.flatten(0, 1) for x in (accepted, members, steps, start, size, stages)))

    def _mesh(self, record: list[tuple[Tensor, ...]]) -> Mesh:
        y, steps = self.result.y, self.result.steps
        shape = (len(y), int(steps.max()))
        mesh = Mesh(y.new_zeros(shape), y.new_zeros(shape), y.new_zeros(*shape, len(self.STAGES), y.shape[-1]))
        for accepted, member, step, *columns in record:
            kept = (accepted & (step < steps[member])).nonzero()[:, 0]
            for whole, column in zip((mesh.start, mesh.size, mesh.stages), columns, strict=True):
                whole[member[kept], step[kept]] = column[kept]
        return mesh
