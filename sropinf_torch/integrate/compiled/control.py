"""How a member starts and fails, whatever the method: the rules of `integrate/batch.py`, compiled."""

import math

from ...kernels.simd import Pointer, kernel
from ..solution import Status
from ..tableau import EPSILON, GROWTH
from .records import Limits

SUCCESS, DIVERGED, STALLED, OUT_OF_STEPS = map(int, Status)


@kernel
def largest(y: Pointer, limits: Limits) -> float:
    """The largest amplitude; shifts do not count."""
    found = 0.0
    for i in range(limits.size):
        if limits.rtol[i] > 0.0 and abs(y[i]) > found:
            found = abs(y[i])
    return found


@kernel
def first_step(y: Pointer, f: Pointer, limits: Limits, span: float) -> float:
    """Return the size of the first step from y with the slope f, or NaN if either is not finite."""
    state, slope = 0.0, 0.0
    for i in range(limits.size):
        if not abs(y[i] + f[i]) < math.inf:
            return math.nan
        weight = 1.0 / (limits.atol[i] + limits.rtol[i] * abs(y[i]))
        x, dx = y[i] * weight * (limits.rtol[i] > 0.0), f[i] * weight
        state, slope = state + x * x, slope + dx * dx
    h = 0.01 * math.sqrt((state if state > limits.size else limits.size) / slope)
    h = h if h < 1e-3 * span else 1e-3 * span
    return limits.min_step if h < limits.min_step else (limits.max_step if h > limits.max_step else h)


@kernel
def escapes(y: Pointer, limits: Limits) -> bool:
    found = False
    for i in range(limits.size):
        found |= not abs(y[i]) <= limits.bound[i]
    return found


@kernel
def stalls(limits: Limits, proposed: float, h: float, t: float, end: float) -> bool:
    """Whether the proposed step is too short to go on. The first, the last and a growing one may be below min_step."""
    short = proposed < limits.min_step and proposed < h and t > 0.0 and end - t > limits.min_step
    return short or proposed < 8 * EPSILON * t + 1e-30 * end


@kernel
def stall_status(y: Pointer, limits: Limits, initial_size: float) -> int:
    return DIVERGED if largest(y, limits) > GROWTH * initial_size else STALLED
