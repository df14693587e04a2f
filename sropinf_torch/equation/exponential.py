"""One step of Krogstad's exponential Runge-Kutta method, of order 4 (J. Comput. Phys. 203, 2005).

It is exact for the linear part L, so neither stiffness nor dispersion limits the step. With z = h L, it is built
from phi_0 = exp(z) and phi_{n+1} = (phi_n - 1 / n!) / z.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .dynamics import Dynamics, matvec

TAYLOR = 11  # terms, which reach rounding error for |z| up to 1/4
SAFETY, MIN_FACTOR, MAX_FACTOR = 0.85, 0.2, 4.0
# A step's error is also held to sqrt(rtol) of its change, down to this share of the field. Otherwise one long step
# could pass over the growth of a disturbance that is still smaller than the tolerance.
ROUNDING = 1e-12
WORTH = 1.25  # a step grows only by this much or more, since new factors cost several steps


def tableau(linear: Tensor, h: Tensor, coupled: bool) -> Tensor:
    """Return the eight factors that `step` takes, stacked and each shaped like L, for the step sizes h (member,)."""
    h = h.reshape(-1, *[1] * (linear.ndim - 1))
    (half, p1, p2, _), (whole, q1, q2, q3) = _phis(h * linear, coupled)
    return torch.stack([half, h / 2 * p1, h * p2, whole, h * q1, 2 * h * q2, h * (2 * q2 - 4 * q3), h * (4 * q3 - q2)])


def _phis(z: Tensor, coupled: bool) -> tuple[list[Tensor], list[Tensor]]:
    """Return phi_0 to phi_3 of z / 2 and of z, from Taylor's series at a small fraction of z and then doubling."""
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
    """Given u and its explicit part n1 = N(u), return u and N(u) a step later, and N at the last stage.

    The last factor times the difference of those two N estimates the error, at no further cost.
    `clock` gives the members' times at a fraction of the step.
    """
    half, a21, a32, whole, a41, a43, b2, b4 = factors
    multiply, add = (matvec, _add_product) if dynamics.operator.is_coupled else (torch.mul, torch.addcmul)
    middle = add(multiply(half, u), a21, n1)
    d2 = dynamics.explicit_part(middle, lambda: clock(0.5)) - n1
    d3 = dynamics.explicit_part(add(middle, a32, d2), lambda: clock(0.5)) - n1
    euler = add(multiply(whole, u), a41, n1)
    n4 = dynamics.explicit_part(add(euler, a43, d3), lambda: clock(1.0))
    u = dynamics.operator.spectral.real(add(add(euler, b2, d2 + d3), b4, n4 - n1))
    return u, dynamics.explicit_part(u, lambda: clock(1.0)), n4


def _add_product(base: Tensor, matrices: Tensor, u: Tensor) -> Tensor:
    return base + matvec(matrices, u)


def flow(dynamics: Dynamics, u: Tensor, start: Tensor, duration: Tensor, steps: int) -> Tensor:
    """Advance each member by its own duration in equal steps, so that the result is smooth in the coefficients."""
    h = duration / steps
    factors = tableau(dynamics.linear, h, dynamics.operator.is_coupled).unbind()
    slope = dynamics.explicit_part(u, lambda: start)
    for done in range(steps):
        u, slope, _ = step(dynamics, factors, u, slope, lambda part, done=done: start + (done + part) * h)  # type: ignore[misc]
    return u
