"""What every solver is told: the times and the limits on error and effort."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..autodiff import check_constant
from ..errors import InputError
from ..tensors import Array, Device, as_tensor, positive, whole

MAX_STEPS = 100_000


@dataclass(frozen=True)
class StepControl:
    """A step may err by atol + rtol |y| in each component. A member with any |y| above `bound` has diverged."""

    rtol: Tensor  # (state,)
    atol: Tensor  # (state,)
    bound: Tensor  # (state,)
    min_step: float
    max_step: float
    max_steps: int
    slack: float = 1.0  # how many times less accuracy than rtol is asked of a usual state, because atol covers it

    @classmethod
    def checked(
        cls, y0: Tensor, rtol: float, atol: Array, min_step: float, max_step: float | None, max_steps: int
    ) -> "StepControl":
        if not 1e-14 <= (rtol := positive(rtol, "rtol")) < 1:
            raise InputError(f"rtol must lie between 1e-14 and 1, got {rtol:g}")
        ones = y0.new_ones(y0.shape[-1])
        atol = as_tensor(atol, "atol", y0.device).detach()
        if atol.shape not in ((), ones.shape) or not bool(((atol > 0) & atol.isfinite()).all()):
            raise InputError(f"atol must be one finite number above 0, or {len(ones)}: one per component")
        min_step = positive(min_step, "min_step", zero=True)
        max_step = math.inf if max_step is None else positive(max_step, "max_step")
        if max_step < min_step:
            raise InputError(f"max_step {max_step:g} is below min_step {min_step:g}; lower min_step")
        return cls(rtol * ones, atol * ones, 1e150 * ones, min_step, max_step, whole(max_steps, "max_steps"))


def checked_times(t: Array, members: int, device: Device) -> Tensor:
    """Return `t` as (time,) or (member, time). A row may end early by repeating its last time."""
    t = as_tensor(t, "t", device)
    check_constant(t, "the times", "pass t.detach()")
    if t.ndim == 2 and t.shape[0] == 1:
        t = t[0]
    if not (t.ndim == 1 or (t.ndim == 2 and len(t) == members)) or t.shape[-1] < 1:
        raise InputError(f"t must be (time,) or ({members}, time), but has shape {tuple(t.shape)}")
    if t.ndim == 2:  # the NaN that pads shorter runs in Snapshots.t
        padding = t.isnan().flip(1).cumprod(1).flip(1).bool()
        t = torch.where(padding, t.nan_to_num(nan=-math.inf).amax(1, keepdim=True), t)
    if not bool(t.isfinite().all() & (torch.diff(t) >= 0).all()):
        raise InputError(
            "t must be finite and must not decrease; its first entry is the initial state's time. Only solve runs "
            "backward, when all times decrease"
        )
    return t.detach()
