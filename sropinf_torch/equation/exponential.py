"""One step of Krogstad's exponential Runge-Kutta method, of order 4 (J. Comput. Phys. 203, 2005).

It is exact for the linear part L, so neither stiffness nor dispersion limits the step. With z = h L, it is built
from phi_0 = exp(z) and phi_{n+1} = (phi_n - 1 / n!) / z.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .dynamics import Dynamics, times

TAYLOR = 11  # terms, which reach rounding error for |z| up to 1/4
SAFETY, MIN_FACTOR, MAX_FACTOR = 0.85, 0.2, 4.0
WORTH = 1.25  # a step grows only by this much or more, since new factors cost several steps
RUNNING = -1  # the status of a member that has not ended


def tableau(linear: Tensor, h: Tensor, coupled: bool) -> Tensor:
    """(8, member, ...): the factors of `step`, each shaped like L, for steps h (member,)."""
    h = h.reshape(-1, *[1] * (linear.ndim - 1))
    (half, p1, p2, _), (whole, q1, q2, q3) = _phis(h * linear, coupled)
    return torch.stack([half, h / 2 * p1, h * p2, whole, h * q1, 2 * h * q2, h * (2 * q2 - 4 * q3), h * (4 * q3 - q2)])


def _phis(z: Tensor, coupled: bool) -> tuple[list[Tensor], list[Tensor]]:
    """phi_0 to phi_3 of z / 2 and of z, by Taylor's series at a small fraction of z, then doubling."""
    one, multiply = z.new_ones(()), torch.mul
    size = z.detach().abs()
    if coupled:
        one = torch.eye(z.shape[1], dtype=z.dtype, device=z.device).reshape(*z.shape[1:3], *[1] * (z.ndim - 3))
        multiply = _matrix_product  # type: ignore[assignment]
        size = size.sum(2)
    doublings = max(1, math.frexp(4 * float(size.nan_to_num(posinf=1e30).max()))[1])
    z = z * 0.5**doublings
    series = [one / math.factorial(TAYLOR + 2) + 0 * z]
    for n in reversed(range(1, TAYLOR + 2)):
        series.append(multiply(z, series[-1]).add(one, alpha=1 / math.factorial(n)))
    p3, p2, p1 = series[-3:]
    less = multiply(z, p1)  # phi_0 - 1, which keeps its digits through the doublings
    for _ in range(doublings):
        half, more = [less + one, p1, p2, p3], less.add(one, alpha=2)
        p3 = (multiply(more, p3) + p2).add(p1, alpha=0.5) * 0.125
        p2 = (multiply(more, p2) + p1) * 0.25
        p1, less = multiply(more, p1) * 0.5, multiply(more, less)
    return half, [less + one, p1, p2, p3]


def _matrix_product(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, :, :, None] * b[:, None]).sum(2)


def step(
    dynamics: Dynamics, factors: tuple[Tensor, ...], u: Tensor, n1: Tensor, clock: Callable[[float], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """From u and the rest n1 of its right-hand side, to both a step later, and the rest at the last stage.

    The last factor times the difference of the two rests estimates the error, at no further cost.
    `clock` gives the members' times at a fraction of the step.
    """
    half, a21, a32, whole, a41, a43, b2, b4 = factors
    multiply, add = (times, _add_product) if dynamics.operator.is_coupled else (torch.mul, torch.addcmul)
    middle = add(multiply(half, u), a21, n1)
    d2 = dynamics.rest(middle, lambda: clock(0.5)) - n1
    d3 = dynamics.rest(add(middle, a32, d2), lambda: clock(0.5)) - n1
    euler = add(multiply(whole, u), a41, n1)
    n4 = dynamics.rest(add(euler, a43, d3), lambda: clock(1.0))
    u = dynamics.operator.spectral.real(add(add(euler, b2, d2 + d3), b4, n4 - n1))
    return u, dynamics.rest(u, lambda: clock(1.0)), n4


def _add_product(base: Tensor, matrices: Tensor, u: Tensor) -> Tensor:
    return base + times(matrices, u)


def flow(dynamics: Dynamics, u: Tensor, start: Tensor, duration: Tensor, steps: int) -> Tensor:
    """Advance each member by its own duration in equal steps, so that the result is smooth in the coefficients."""
    h = duration / steps
    factors = tableau(dynamics.linear, h, dynamics.operator.is_coupled).unbind()
    rest = dynamics.rest(u, lambda: start)
    for done in range(steps):
        u, rest, _ = step(dynamics, factors, u, rest, lambda part, done=done: start + (done + part) * h)  # type: ignore[misc]
    return u
