"""RK3CN: Crank-Nicolson for the linear part and low-storage third-order Runge-Kutta for the rest.

The scheme is second order overall, and third order where the linear part vanishes. Stage s is

    q = a_s q + N(u),    (1 - g_s dt L) u_new = (1 + g_s dt L) u + b_s dt q.
"""

from collections.abc import Callable, Sequence

from torch import Tensor

A = (0.0, -5 / 9, -153 / 128)
B = (1 / 3, 15 / 16, 8 / 15)
G = (1 / 6, 5 / 24, 1 / 8)
STARTS = (0.0, 1 / 3, 3 / 4)  # of each stage, as fractions of the step; a stage lasts 2 g

Stage = tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]


def stage(index: int, dt: float, linear: Tensor, nonlinear: Callable[[Tensor], Tensor]) -> Stage:
    """The factors of u and of q in u_new, with the nonlinear part to use."""
    implicit = G[index] * dt * linear
    return (1 + implicit) / (1 - implicit), B[index] * dt / (1 - implicit), nonlinear


def step(u: Tensor, stages: Sequence[Stage]) -> Tensor:
    """`nonlinear` may write into u, the one given here included, and may reuse its output."""
    q = None
    for a, (of_u, of_q, nonlinear) in zip(A, stages, strict=True):
        linear = of_u * u
        q = nonlinear(u).clone() if q is None else nonlinear(u).add(q, alpha=a)
        u = linear.addcmul_(of_q, q)
    return u
