"""The way in to the solvers."""

from dataclasses import replace

import torch
from torch import Tensor

from ..errors import InputError
from ..limits import MAX_RESULT_VALUES, check_size
from ..tensors import Array, as_tensor
from .adjoint import with_gradients
from .explicit import explicit
from .methods import FIXED, METHODS
from .options import MAX_STEPS, Options, checked_times
from .polynomial import PolynomialSystem
from .radau import radau
from .signal import Signal
from .solution import Solution
from .system import Function, FunctionSystem, System


def solve(
    rhs: Function,
    y0: Array,
    t: Array,
    *,
    rtol: float = 1e-6,
    atol: Array = 1e-9,
    method: str = "radau",
    jacobian: Function | None = None,
    min_step: float = 0.0,
    max_step: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Integrate y' = rhs(t, y) for a batch, each member with its own steps and status.

    Args:
        rhs: takes t as (member, 1) and y as (member, state), always the whole batch in order.
        y0: (member, state), or (state,) for one member. Its device is the solver's.
        t: output times, (time,) or (member, time). The first is the time of `y0`.
        rtol, atol: a step may err by atol + rtol |y|. `atol` may be one number per component.
        method: "radau" (Radau IIA, order 5, for stiff problems too), or one of torchdiffeq's.
        jacobian: returns (member, state, state). The default is finite differences.
        min_step: a member that needs a smaller step has stalled.
        max_step: the largest step, and the step of a fixed-step method.
        max_steps: the most steps that a member may attempt.

    Gradients reach `y0` and the tensors that `rhs` uses.
    """
    y0 = torch.atleast_2d(as_tensor(y0, "y0"))
    if y0.ndim != 2 or not y0.numel():
        raise InputError(f"y0 must be (member, state), but has shape {tuple(y0.shape)}; flatten each state")
    t = checked_times(t, len(y0), y0.device)
    options = Options.checked(y0, rtol, atol, min_step, max_step, max_steps)
    t0 = t.expand(len(y0), -1)[:, :1].contiguous()
    system = FunctionSystem(rhs, jacobian, t0, y0.detach().nan_to_num(1.0, 1.0, 1.0), options.atol / options.rtol)
    return integrate(system, y0, t, options, method)


def integrate(
    system: System, y0: Tensor, t: Tensor, options: Options, method: str = "radau", backend: str = "auto"
) -> Solution:
    """Run a checked problem with the method and back end named, keeping gradients if any are asked for."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; use one of {', '.join(METHODS)}")
    if backend not in ("auto", "numba", "torch"):
        raise InputError(f"unknown backend {backend!r}; use auto, numba or torch")
    compilable = method == "radau" and y0.device.type == "cpu"
    if backend == "numba" and not compilable:
        raise InputError("the numba backend runs the method radau on the CPU only; use the backend auto")
    shape = (len(y0), t.shape[-1], y0.shape[1])
    check_size(shape, "the solution", "integrate fewer members or times at once", MAX_RESULT_VALUES)
    if isinstance(system, PolynomialSystem) and isinstance(system.theta, Signal) and method not in FIXED:
        options = replace(options, max_step=min(options.max_step, system.theta._longest_safe_step()))
    if method != "radau":
        return explicit(system, y0, t, options, method)
    first = t.expand(len(y0), -1)[:1, :1]
    traced = torch.is_grad_enabled() and (
        y0.requires_grad or system.select(first[0].long() * 0).rhs(first, y0[:1, None]).requires_grad
    )
    if compilable and backend != "torch" and isinstance(system, PolynomialSystem):
        from .compiled.driver import radau_compiled  # Numba is slow to import

        solution, mesh = radau_compiled(system, y0, t, options, traced)
    else:
        solution, mesh = radau(system, y0, t, options, traced)
    return solution if mesh is None else with_gradients(system, y0, solution, mesh)
