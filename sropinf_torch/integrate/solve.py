"""`solve` for users' ODEs, and `integrate`, which chooses the solver and its back end."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..autodiff import check_unbatched, in_transform, is_tracked, transform_order
from ..errors import InputError
from ..kernels import numba_works
from ..limits import MAX_RESULT_VALUES, check_size
from ..tensors import Array, as_tensor
from .adjoint import outruns_modes, with_gradients
from .diffeq import diffeq
from .explicit import Explicit
from .methods import FIXED, METHODS, OWN
from .polynomial import PolynomialSystem
from .radau import Radau
from .signal import Signal, longest_safe_step
from .solution import Solution, Status, left_to_radau
from .step_control import MAX_STEPS, StepControl, checked_times
from .system import Function, FunctionSystem, System
from .tsitouras import typical_radau_move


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
        rhs: takes t as (member, 1) and y as (member, state), always the whole batch in order. It may write
            into y or reuse its output, and is never called past the last time.
        y0: (member, state), or (state,) for one member. Its device is the solver's.
        t: output times, (time,) or (member, time). The first is the time of `y0`. Decreasing times run backward.
        rtol, atol: a step may err by atol + rtol |y|. `atol` may be one number per component.
        method: "radau" (Radau IIA, order 5, for stiff problems too), "tsit5" (explicit, order 5), "auto" (for
            each member, tsit5 unless it proves stiff), or one of torchdiffeq's.
        jacobian: returns (member, state, state). The default is finite differences.
        min_step: a member that needs a smaller step has stalled.
        max_step: the largest step, and the step of a fixed-step method.
        max_steps: the most steps that a member may attempt.

    Derivatives reach `y0` and the tensors that `rhs` uses. Those that a method lacks raise an `InputError`.

    Example:
        solution = sr.solve(lambda t, y: y**2, [[-1.0], [1.0]], np.linspace(0, 2, 5), min_step=1e-6)
        print(solution.status, solution.failed_at)  # the second member diverges at t = 1
    """
    y0 = torch.atleast_2d(as_tensor(y0, "y0"))
    if y0.ndim != 2 or not y0.numel():
        raise InputError(f"y0 must be (member, state), but has shape {tuple(y0.shape)}; flatten each state")
    t = as_tensor(t, "t", y0.device)
    check_unbatched(t)
    backward = bool(t.ndim and (torch.diff(t) < 0).any())
    t = checked_times(-t if backward else t, len(y0), y0.device)
    control = StepControl.checked(y0, rtol, atol, min_step, max_step, max_steps)
    rows, rest = t.expand(len(y0), -1), y0.detach().nan_to_num(1.0, 1.0, 1.0)
    system = FunctionSystem(rhs, jacobian, rows[:, :1], rows[:, -1:], rest, control.atol / control.rtol, backward)
    solution = integrate(system, y0, t, control, method)
    return replace(solution, t=-t, failed_at=-solution.failed_at) if backward else solution


def integrate(
    system: System, y0: Tensor, t: Tensor, control: StepControl, method: str = "radau", backend: str = "auto"
) -> Solution:
    """Run a checked problem with the method and back end named, keeping gradients if any are asked for."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; use one of {', '.join(METHODS)}")
    if backend not in ("auto", "numba", "torch"):
        raise InputError(f"unknown backend {backend!r}; use auto, numba or torch")
    if backend == "numba" and not (method in OWN and y0.device.type == "cpu" and numba_works()):
        raise InputError(
            "the numba backend needs Numba, the CPU and the method auto, radau or tsit5; use the backend auto"
        )
    shape = (len(y0), t.shape[-1], y0.shape[1])
    check_size(shape, "the solution", "integrate fewer members or times at once", MAX_RESULT_VALUES)
    if isinstance(system, PolynomialSystem) and isinstance(system.theta, Signal) and method not in FIXED:
        control = replace(control, max_step=min(control.max_step, longest_safe_step(system.theta)))
    inputs = (y0, *system.tensors) if isinstance(system, PolynomialSystem) else (y0,)
    check_unbatched(*inputs)
    compilable = method in OWN and backend != "torch" and y0.device.type == "cpu" and not in_transform()
    compiled = compilable and isinstance(system, PolynomialSystem) and numba_works()
    traced = transform_order() > 0 or any(map(is_tracked, inputs))
    if isinstance(system, PolynomialSystem) and system.in_float32:
        system = replace(system, in_float32=not traced and (compiled or _has_true_float32(y0.device)))
    if method not in OWN:
        return diffeq(system, y0, t, control, method)
    solution = _run(method, system, y0, t, control, compiled, traced)
    if method != "auto" or not len(rows := left_to_radau(solution.status).nonzero()[:, 0]):
        return solution
    # Radau starts again from the first time, so that each member's result is wholly one method's.
    stiff = _run("radau", system.select(rows), y0[rows], t if t.ndim == 1 else t[rows], control, compiled, traced)
    names = ("y", "status", "failed_at", "steps")
    return Solution(t, *(getattr(solution, name).index_copy(0, rows, getattr(stiff, name)) for name in names))


def _has_true_float32(device: torch.device) -> bool:
    """Whether PyTorch's products keep all of float32's digits. TF32 and autocast keep three, or fewer."""
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)  # PyTorch 2.9 and later
    is_full = (setting or torch.get_float32_matmul_precision()) in ("none", "ieee", "highest")
    return is_full and not torch.is_autocast_enabled(device.type)


def _run(
    method: str, system: System, y0: Tensor, t: Tensor, control: StepControl, compiled: bool, traced: bool
) -> Solution:
    """Integrate once with radau or tsit5. For auto it is tsit5, which gives up on the members that prove stiff."""
    move = typical_radau_move(control.slack * float(control.rtol.max())) if method == "auto" else 0.0
    solver: Any
    if compiled:
        from .compiled import driver  # Numba is slow to import

        solver = driver.radau_compiled if method == "radau" else partial(driver.explicit_compiled, radau_move=move)
    else:
        solver = Radau.solve if method == "radau" else partial(Explicit.solve, radau_move=move)
    solution, mesh = solver(system, y0, t, control, traced)
    if mesh is None:
        return solution
    if method == "auto":
        rough = outruns_modes(system, t, mesh)
        solution.status[rough], mesh.size[rough] = Status.STALLED, 0.0
    return with_gradients(system, y0, solution, mesh, explicit=method != "radau")
