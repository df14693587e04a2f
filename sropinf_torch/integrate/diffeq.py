"""torchdiffeq's methods, with a status per member.

There a batch shares its steps and fails as one, so a batch that fails is split until the culprits stand alone.
"""

import math

import torch
from torch import Tensor

from ..autodiff import has_tangent, in_transform
from ..errors import InputError
from ..tensors import CPU
from . import tableau as rk
from .methods import FIXED
from .solution import Solution, Status
from .step_control import StepControl
from .system import System


class _Failure(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class _Watched:
    """The right-hand side as torchdiffeq calls it, with our limits checked before each step."""

    def __init__(self, system: System, control: StepControl, y0: Tensor, t: Tensor, method: str) -> None:
        self.system, self.control, self.method = system, control, method
        self.start, self.end = float(t[0]), float(t[-1])
        self.time, self.size, self.attempts, self.steps = self.start, 0.0, 0, 1
        self.initial_size = self._largest(y0)

    def _largest(self, y: Tensor) -> float:
        return float((y.detach() * (self.control.rtol > 0)).abs().max())

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        slopes = self.system.rhs(t.expand(len(y), 1), y[:, None])[:, 0]
        if self.method not in FIXED and (in_transform() or has_tangent(slopes)):
            raise InputError(
                f"the method {self.method} has neither forward mode nor torch.func; use torch.autograd's reverse "
                "mode, or the method radau, tsit5 or rk4"
            )
        return slopes

    def callback_step(self, t: Tensor, y: Tensor, dt: Tensor) -> None:
        time, size, control = float(t.detach()), float(dt.detach()), self.control
        if not (bool((y.abs() <= control.bound).all()) and math.isfinite(size)):
            raise _Failure(Status.DIVERGED)
        short = size < min(control.min_step, self.size) and self.start < time < self.end - control.min_step
        self.steps += time > self.time
        self.time, self.size, self.attempts = time, size, self.attempts + 1
        if short or size <= 8 * rk.EPSILON * abs(time):
            raise _Failure(Status.DIVERGED if self._largest(y) > rk.GROWTH * self.initial_size else Status.STALLED)
        if self.attempts > control.max_steps:
            raise _Failure(Status.OUT_OF_STEPS)


def diffeq(system: System, y0: Tensor, t: Tensor, control: StepControl, method: str) -> Solution:
    if method in FIXED and math.isinf(control.max_step):
        raise InputError(f"the method {method} has a fixed step; give its size as max_step")
    members = torch.arange(len(y0), device=y0.device)
    if t.ndim == 1:
        parts = _split_on_failure(system, y0, t, control, method)
    else:
        parts = [
            part
            for row in members[:, None]
            for part in _split_on_failure(system.select(row), y0[row], t[row[0]], control, method)
        ]
    return Solution(t, *(torch.cat(column) for column in zip(*parts, strict=True)))


def _split_on_failure(
    system: System, y0: Tensor, t: Tensor, control: StepControl, method: str
) -> list[tuple[Tensor, ...]]:
    """Return (y, status, failed_at, steps) for consecutive groups of members."""
    watched = _Watched(system, control, y0, t, method)
    status, failed_at = Status.SUCCESS, math.nan
    try:
        y = _odeint(watched, y0, t)
    except _Failure as failure:
        if len(y0) > 1:
            halves = torch.arange(len(y0), device=y0.device).chunk(2)
            return [p for half in halves for p in _split_on_failure(system.select(half), y0[half], t, control, method)]
        status, failed_at = failure.status, watched.time
        reached = t[(t < failed_at) | (t == t[0])]
        y = _odeint(_Watched(system, control, y0, t, method), y0, reached)
        y = torch.nn.functional.pad(y, (0, 0, 0, len(t) - len(reached)), value=math.nan)
    ones = y0.new_ones(len(y0))
    return [(y, ones.long() * status, ones * failed_at, ones.long() * watched.steps)]


def _odeint(watched: _Watched, y0: Tensor, t: Tensor) -> Tensor:
    with CPU:  # its tables are made on the default device
        import torchdiffeq

    control, method = watched.control, watched.method
    distinct, repeats = torch.unique_consecutive(t, return_inverse=True)
    if len(distinct) == 1:
        return y0[:, None].repeat(1, len(t), 1)
    if method in FIXED:
        options = {"grid_constructor": lambda *_: _even_steps(distinct, control.max_step), "interp": "cubic"}
    else:
        options = {"max_step": control.max_step, "norm": _worst_norm, "step_t": distinct[-1:]}
    y = torchdiffeq.odeint(watched, y0, distinct, rtol=control.rtol, atol=control.atol, method=method, options=options)
    if not bool((y.abs() <= control.bound).all()):
        raise _Failure(Status.DIVERGED)
    return y.transpose(0, 1)[:, repeats]


def _worst_norm(x: Tensor) -> Tensor:
    """Return the largest of the members' norms, since a mean would hide one. Step sizes take no gradients."""
    return x.detach().square().mean(-1).max().sqrt()


def _even_steps(t: Tensor, size: float) -> Tensor:
    """Return times a step apart, and then the end. In torchdiffeq's own, rounding can leave a step of no length."""
    first, last = float(t[0]), float(t[-1])
    count = max(1, math.ceil((last - first - 16 * rk.EPSILON * max(abs(first), abs(last))) / size))
    return torch.cat([first + size * torch.arange(count, dtype=t.dtype, device=t.device), t[-1:]])
