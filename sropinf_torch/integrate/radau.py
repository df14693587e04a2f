"""The PyTorch back end of Radau IIA: any system, any device.

All members attempt one step together, each with its own time and size. The host waits for the device once
per Newton iteration and three times more per step. `compiled/radau.py` is the same algorithm for one member.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..autodiff import is_tracked
from . import tableau as rk
from .options import Options
from .solution import Mesh, Solution, Status
from .system import System

_RUNNING = -1


class Untraced(Exception):
    """A derivative is being taken through the right-hand side, but the steps are not being recorded."""


@dataclass
class _Members:
    """The state of the members still being advanced. Every tensor's first dimension counts them."""

    index: Tensor  # the place in the whole batch
    origin: Tensor  # the first time; the others count from it
    outputs: Tensor  # the times asked for
    status: Tensor
    t: Tensor
    y: Tensor
    f: Tensor
    initial_size: Tensor
    h: Tensor
    steps: Tensor
    attempts: Tensor
    rejected: Tensor
    last_h: Tensor  # of the last accepted step
    last_error: Tensor
    last_cubic: Tensor
    factored_h: Tensor  # the size that the factorisations hold; 0 asks for new ones
    real_lu: Tensor
    real_pivots: Tensor
    complex_lu: Tensor
    complex_pivots: Tensor

    def select(self, keep: Tensor) -> "_Members":
        return _Members(*(getattr(self, field.name)[keep] for field in fields(self)))


def _norm(x: Tensor) -> Tensor:
    return x.flatten(1).square().mean(1).sqrt()


def powers(s: Tensor) -> Tensor:
    """[s, s^2, s^3] along a new last dimension, for the dense output."""
    return torch.stack([s, s * s, s * s * s], -1)


class _Radau:
    def __init__(self, system: System, y0: Tensor, t: Tensor, options: Options, record: bool) -> None:
        self.system, self.options = system, options
        self.record: list[tuple[Tensor, ...]] | None = [] if record else None
        self.nodes, self.a_inverse, self.dense, self.error, self.split, self.join = (
            y0.new_tensor(x) for x in (rk.NODES, rk.A_INVERSE, rk.DENSE, rk.ERROR, rk.SPLIT, rk.JOIN)
        )
        self.eye = torch.eye(y0.shape[1], dtype=y0.dtype, device=y0.device)
        self.m = m = self._start(y0, t.expand(len(y0), -1))
        self.result = Solution(
            t,
            torch.where((m.outputs == 0)[..., None], y0[:, None], math.nan),
            m.status.clone(),
            torch.full_like(m.t, math.nan),
            m.steps.clone(),
        )

    def _rhs(self, t: Tensor, y: Tensor) -> Tensor:
        slopes = self.system.rhs(t, y)
        if self.record is None and is_tracked(slopes):
            raise Untraced
        return slopes.detach()

    def _start(self, y0: Tensor, t: Tensor) -> _Members:
        count, size = y0.shape
        outputs = t - t[:, :1]
        span, zeros = outputs[:, -1], y0.new_zeros(count)
        f = self._rhs(t[:, :1], y0[:, None])[:, 0]
        relative = y0 * (self.options.rtol > 0)
        scale = self.options.atol + self.options.rtol * y0.abs()
        h = 0.01 * _norm(relative / scale).clamp(min=1.0) / _norm(f / scale)
        status = torch.where(span > 0, _RUNNING, zeros.long())
        status = torch.where((y0 + f).isfinite().all(1), status, Status.DIVERGED)
        pivots = torch.arange(1, size + 1, dtype=torch.int32, device=y0.device).repeat(count, 1)
        return _Members(
            index=torch.arange(count, device=y0.device),
            origin=t[:, 0],
            outputs=outputs,
            status=status,
            t=zeros,
            y=y0,
            f=f,
            initial_size=relative.abs().amax(1),
            h=torch.minimum(h, 1e-3 * span).clamp(self.options.min_step, self.options.max_step),
            steps=zeros.long(),
            attempts=zeros.long(),
            rejected=zeros.bool(),
            last_h=span,
            last_error=zeros,
            last_cubic=y0.new_zeros(count, 3, size),
            factored_h=zeros,
            real_lu=self.eye.repeat(count, 1, 1).mT,  # LAPACK's layout spares a copy in each solve
            real_pivots=pivots,
            complex_lu=self.eye.repeat(count, 1, 1).mT.to(torch.complex128),
            complex_pivots=pivots.clone(),
        )

    def run(self) -> Solution:
        while running := int((self.m.status == _RUNNING).sum()):
            if running <= 0.8 * len(self.m.status):
                self._retire()
            self._attempt()
        self._retire()
        return self.result

    def _retire(self) -> None:
        """Note how members ended, and go on without them."""
        m = self.m
        self.result.status[m.index] = m.status
        self.result.steps[m.index] = m.steps
        self.result.failed_at[m.index] = torch.where(m.status > 0, m.origin + m.t, math.nan)
        keep = (m.status == _RUNNING).nonzero()[:, 0]
        self.m, self.system = m.select(keep), self.system.select(keep)

    def _attempt(self) -> None:
        m, options = self.m, self.options
        running, end = m.status == _RUNNING, m.outputs[:, -1]
        final = m.t + m.h * (1 + 1e-8) >= end
        h = torch.where(final & running, end - m.t, m.h)
        z, converged, iterations, rate, fresh = self._newton(h, running)
        y = m.y + z[:, 2]
        estimate = self._solve_real(m.f + self.error @ z / h[:, None])
        error = _norm(estimate / (options.atol + options.rtol * torch.maximum(m.y.abs(), y.abs())))
        accept = converged & (error <= 1)  # False for NaN
        escaped = accept & ~(y.abs() <= options.bound).all(1)
        accept = accept & ~escaped
        t, cubic = torch.where(final, end, m.t + h), self.dense @ z
        self._emit(accept, t, h, z, cubic)

        factor = self._step_factor(h, error, iterations, accept)
        # Newton failed: renew an old Jacobian before giving up the step size.
        factor = torch.where(converged, factor, torch.where(fresh, 0.5, torch.ones_like(h)))
        keep = accept & (rate < rk.SLOW_NEWTON) & (factor > rk.KEEP_LOW) & (factor < rk.KEEP_HIGH)
        m.h = torch.where(keep | ~running, h, (h * factor).clamp(max=options.max_step))
        m.factored_h = h * keep
        m.t, m.last_h = torch.where(accept, t, m.t), torch.where(accept, h, m.last_h)
        m.last_error = torch.where(accept, error.clamp(min=1e-2), m.last_error)
        m.y = torch.where(accept[:, None], y, m.y)
        m.f = torch.where(accept[:, None], self.a_inverse[2] @ z / h[:, None], m.f)
        m.last_cubic = torch.where(accept[:, None, None], cubic, m.last_cubic)
        m.steps, m.attempts, m.rejected = m.steps + accept, m.attempts + 1, ~accept
        m.status = torch.where(running, self._verdict(h, accept & final, escaped), m.status)

    def _newton(self, h: Tensor, running: Tensor) -> tuple[Tensor, ...]:
        """Solve for the stage increments, starting from the last step's cubic."""
        m = self.m
        z = (powers(1 + self.nodes * (h / m.last_h)[:, None]) - 1) @ m.last_cubic
        times = (m.origin + m.t)[:, None] + h[:, None] * self.nodes
        fresh = running & (h != m.factored_h)
        self._factorise(fresh, h, times[:, 1:2], (m.y + z[:, 1])[:, None])
        scale = (self.options.atol + self.options.rtol * m.y.abs())[:, None]
        active, converged = running, torch.zeros_like(running)
        iterations, rate, previous = torch.zeros_like(h), torch.zeros_like(h), h
        for iteration in range(rk.MAX_NEWTON):
            residual = self.split @ (self._rhs(times, m.y[:, None] + z) - self.a_inverse @ z / h[:, None, None])
            pair = torch.complex(residual[:, 1], residual[:, 2])[..., None]
            pair = torch.linalg.lu_solve(m.complex_lu, m.complex_pivots, pair)[..., 0]
            change = self.join @ torch.stack([self._solve_real(residual[:, 0]), pair.real, pair.imag], 1)
            size = _norm(change / scale)
            z = torch.where(active[:, None, None], z + change, z)
            iterations = iterations + active
            done, hopeful = size < 0.1 * rk.NEWTON_TOLERANCE, size.isfinite()
            if iteration:
                rate = torch.where(active, size / previous, rate)
                left = rate / (1 - rate) * size
                done = done | ((rate < 1) & (left < rk.NEWTON_TOLERANCE))
                hopeful = (rate < 1) & (left * rate ** (rk.MAX_NEWTON - 1 - iteration) < rk.NEWTON_TOLERANCE)
            converged = converged | (active & done)
            active, previous = active & hopeful & ~done, size
            if iteration and not bool(active.any()):
                break
        return z, converged, iterations, rate, fresh

    def _factorise(self, wanted: Tensor, h: Tensor, t: Tensor, y: Tensor) -> None:
        m, rows = self.m, wanted.nonzero()[:, 0]
        if len(rows):
            jacobian = self.system.jacobian(t, y).detach()[rows, 0]
            diagonal = self.eye / h[rows, None, None]
            m.real_lu[rows], m.real_pivots[rows], _ = torch.linalg.lu_factor_ex(rk.GAMMA * diagonal - jacobian)
            matrix = torch.complex(rk.MU.real * diagonal - jacobian, rk.MU.imag * diagonal)
            m.complex_lu[rows], m.complex_pivots[rows], _ = torch.linalg.lu_factor_ex(matrix)

    def _solve_real(self, b: Tensor) -> Tensor:
        return torch.linalg.lu_solve(self.m.real_lu, self.m.real_pivots, b[..., None])[..., 0]

    def _step_factor(self, h: Tensor, error: Tensor, iterations: Tensor, accept: Tensor) -> Tensor:
        m = self.m
        error = error.nan_to_num(nan=math.inf).clamp(min=1e-10)
        factor = rk.SAFETY * (2 * rk.MAX_NEWTON + 1) / (2 * rk.MAX_NEWTON + iterations) * error**-0.25
        trend = (h / m.last_h * (m.last_error / error) ** 0.25).clamp(max=1.0)  # Gustafsson's prediction
        factor = torch.where(accept & (m.steps > 0), factor * trend, factor).clamp(rk.MIN_FACTOR, rk.MAX_FACTOR)
        return torch.where(m.rejected, factor.clamp(max=1.0), factor)

    def _verdict(self, h: Tensor, finished: Tensor, escaped: Tensor) -> Tensor:
        m, options = self.m, self.options
        end = m.outputs[:, -1]
        # A short first or last step is no failure, nor is one that is growing.
        short = (m.h < options.min_step) & (m.h < h) & (m.steps > 0) & (end - m.t > options.min_step)
        stalled = short | (m.h < 8 * rk.EPSILON * m.t + 1e-30 * end)
        grown = (m.y * (options.rtol > 0)).abs().amax(1) > rk.GROWTH * m.initial_size
        status = torch.where(m.attempts >= options.max_steps, Status.OUT_OF_STEPS, m.status)
        status = torch.where(stalled, Status.STALLED, status)
        status = torch.where(escaped | (stalled & grown), Status.DIVERGED, status)
        return torch.where(finished, Status.SUCCESS, status)

    def _emit(self, accept: Tensor, t: Tensor, h: Tensor, z: Tensor, cubic: Tensor) -> None:
        """Write the outputs that accepted steps have passed."""
        m = self.m
        passed = accept[:, None] & (m.outputs > m.t[:, None]) & (m.outputs <= t[:, None])
        rows, times = passed.nonzero().unbind(1)
        s = (m.outputs[rows, times] - m.t[rows]) / h[rows]
        self.result.y[m.index[rows], times] = m.y[rows] + (powers(s)[..., None] * cubic[rows]).sum(1)
        if self.record is not None:
            self.record.append((accept, m.index, m.steps, m.t, h, m.y[:, None] + z))

    def mesh(self) -> Mesh:
        y = self.result.y
        shape = (len(y), int(self.result.steps.max()))
        mesh = Mesh(y.new_zeros(shape), y.new_zeros(shape), y.new_zeros(*shape, 3, y.shape[-1]))
        if self.record:
            accept, *columns = (torch.cat(column) for column in zip(*self.record, strict=True))
            member, step, start, size, stages = (column[accept] for column in columns)
            mesh.start[member, step], mesh.size[member, step], mesh.stages[member, step] = start, size, stages
        return mesh


def radau(system: System, y0: Tensor, t: Tensor, options: Options, record: bool) -> tuple[Solution, Mesh | None]:
    """Integrate from y0 (member, state). With `record`, also return the steps taken."""
    # Without a record, gradients stay on: a right-hand side may turn to a tracked tensor at any time.
    with torch.set_grad_enabled(torch.is_grad_enabled() and not record):
        solver = _Radau(system, y0.detach(), t, options, record)
        solution = solver.run()
    return solution, solver.mesh() if record else None
