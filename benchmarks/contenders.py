"""The solvers. Each function does its set-up and compiling, and returns the call that is timed."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torchdiffeq
from scipy.integrate import solve_ivp

from .equation import Equation
from .work import ATOL, RTOL, Work

Solve = Callable[[], Any]  # gives (member, time, state), with NaN for a failed member

MAX_STEPS = 100_000


def ours(work: Work, method: str, backend: str = "numba", rtol: float = RTOL, atol: float = ATOL) -> Solve:
    for kernel in ("radau", "tsit5") if method == "auto" else (method,):
        replace(work, t=work.t[:2]).solve(method=kernel, backend=backend)
    return partial(work.solve, rtol, atol, method, backend)


def sr_opinf(work: Work) -> Solve:
    from .authors import reduced_solver

    return reduced_solver(work)


def scipy(work: Work, method: str = "Radau", jacobian: bool = False, rtol: float = RTOL, atol: float = ATOL) -> Solve:
    equation, t = Equation(work.model), work.t.numpy()
    options = {"jac": equation.jacobian} if jacobian else {}

    def member(y0: np.ndarray) -> np.ndarray:
        # Nothing depends on the shift, so the finite differences widen its step until that overflows.
        with np.errstate(over="ignore"):
            found = solve_ivp(equation.rhs, t[[0, -1]], y0, method, t, rtol=rtol, atol=atol, **options)
        return found.y.T if found.success else np.full((len(t), len(y0)), np.nan)

    return lambda: np.stack([member(y0) for y0 in work.y0.numpy()])


def dopri5(work: Work) -> Solve:
    """The default norm is the RMS over the whole batch, which takes fewer steps than one per member."""
    rhs, y0 = Equation(work.model).batched(torch.from_numpy, torch.cat), work.y0.T.contiguous()
    options = {"max_num_steps": MAX_STEPS}

    @torch.inference_mode()
    def solve(t: torch.Tensor = work.t) -> torch.Tensor:
        try:
            y = torchdiffeq.odeint(rhs, y0, t, rtol=RTOL, atol=ATOL, method="dopri5", options=options)
        except AssertionError:  # one member's failure is the whole batch's
            y = y0.new_full((len(t), *y0.shape), torch.nan)
        return y.permute(2, 0, 1)

    solve(work.t[:2])
    return solve


def tsit5(
    work: Work, threaded: bool = False, rtol: float = RTOL, atol: float = ATOL, precision: str = "float64"
) -> Solve:
    return partial(compiled_tsit5(work, threaded, precision), rtol, atol)


def compiled_tsit5(work: Work, threaded: bool, precision: str) -> Callable[[float, float], np.ndarray]:
    """A call of rtol and atol. The precision is "float64", "float32", or "mixed" for a float32 right-hand side alone.

    XLA keeps a loop of such small arrays on one core, so `threaded` gives each core a share of the batch.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    threads, dtype = min(torch.get_num_threads(), len(work)) if threaded else 1, _dtypes(precision)[0]
    shares = [jax.numpy.asarray(share, dtype) for share in np.array_split(work.y0.numpy(), threads)]
    function = jax.jit(jax.vmap(_tsit5_member(work, precision), (0, None)))
    by_size = {len(share): share for share in shares}
    compiled = {size: function.lower(share, np.ones(2, dtype)).compile() for size, share in by_size.items()}

    def solve(rtol: float, atol: float) -> np.ndarray:
        tolerances = np.array([rtol, atol], dtype)
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(lambda y0: np.asarray(compiled[len(y0)](y0, tolerances)), shares)))

    return solve


def _dtypes(precision: str) -> tuple[str, str]:
    """Of the state, and of the right-hand side."""
    return ("float64", "float32") if precision == "mixed" else (precision, precision)


def _tsit5_member(work: Work, precision: str) -> Callable[[Any, Any], Any]:
    import diffrax
    import jax.numpy as jnp

    state, products = _dtypes(precision)
    t = work.t.numpy().astype(state)
    rhs = Equation(work.model).batched(lambda x: jnp.asarray(x, products if x.ndim > 1 else None), jnp.concatenate)
    term = diffrax.ODETerm(lambda t, y, args: rhs(t, y.astype(products)).astype(state))
    options = {
        "saveat": diffrax.SaveAt(ts=t),
        "adjoint": diffrax.ForwardMode(),  # a plain loop, with no checkpoints for gradients
        "max_steps": MAX_STEPS,
        "throw": False,
    }

    def member(y0: Any, tolerances: Any) -> Any:
        # Stability limits the step here, and a PI controller then has fewer rejections than the default.
        control = diffrax.PIDController(tolerances[0], tolerances[1], pcoeff=0.3, icoeff=0.4)
        found = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), t[0], t[-1], None, y0, stepsize_controller=control, **options
        )
        return jnp.where(found.result == diffrax.RESULTS.successful, found.ys, jnp.nan)

    return member


@dataclass(frozen=True)
class Contender:
    name: str
    prepare: Callable[[Work], Solve]
    members: int | None = None  # a serial solver runs only so many


NUMBA = Contender("Ours, Numba, radau", partial(ours, method="radau"))
TORCH = tuple(Contender(f"Ours, PyTorch, {x}", partial(ours, method=x, backend="torch")) for x in ("radau", "tsit5"))
SCIPY = Contender("SciPy Radau, NumPy right-hand side (serial)", scipy, 6)
DOPRI5 = Contender("torchdiffeq dopri5, batched", dopri5)
TSIT5 = Contender("diffrax Tsit5, jit and vmap, with a thread for each core", partial(tsit5, threaded=True))
CONTENDERS = (
    NUMBA,
    *(Contender(f"Ours, Numba, {x}", partial(ours, method=x)) for x in ("auto", "tsit5")),
    *TORCH,
    TSIT5,
    Contender("The same, on one thread", tsit5),
    DOPRI5,
    SCIPY,
    Contender("The same, with an analytic Jacobian", partial(scipy, jacobian=True), 6),
    Contender("`sr-opinf` (serial)", sr_opinf, 2),
)
