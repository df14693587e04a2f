"""Discrete-time systems: y_next = rhs(y)."""

import math

import torch
from torch import Tensor

from ..errors import InputError
from .solution import Solution, Status
from .step_control import StepControl
from .system import System


def iterate(system: System, y0: Tensor, t: Tensor, time_step: float, control: StepControl) -> Solution:
    times = t.expand(len(y0), -1)
    elapsed = (times - times[:, :1]) / time_step
    counts = elapsed.round()
    if not bool(((elapsed - counts).abs() < 1e-6).all()):
        raise InputError(f"a discrete-time model only reaches whole multiples of its step, {time_step:g}; change t")
    if (most := int(counts.max())) > control.max_steps:
        raise InputError(f"t needs {most} steps of this model; raise max_steps")
    y, sound = y0, y0.isfinite().all(1)
    steps = torch.zeros_like(sound, dtype=torch.long)
    result = torch.where((counts == 0)[..., None], y0[:, None], math.nan)
    for step in range(most):
        wanted = counts[:, -1] > step
        following = system.rhs(times[:, :1] + step * time_step, y[:, None])[:, 0]
        sound = sound & ((following.abs() <= control.bound).all(1) | ~wanted)
        y, steps = torch.where((sound & wanted)[:, None], following, y), steps + (sound & wanted)
        result = torch.where(((counts == step + 1) & sound[:, None])[..., None], y[:, None], result)
    failed_at = torch.where(sound, math.nan, times[:, 0] + steps.double() * time_step)
    return Solution(
        t,
        result,
        torch.where(sound, Status.SUCCESS, torch.full_like(steps, Status.DIVERGED)),
        failed_at,
        steps,
    )
