"""Calls to `sr-opinf`, the package of the paper's authors. Import it late, since the peer may be missing."""

import math
from collections.abc import Callable

import numpy as np
from SROpInf.grids.grid1d import Grid1DUniformSpectral
from SROpInf.models.ks import KuramotoSivashinsky
from SROpInf.models.model import SymmetryReducedScaledReducedOrderModel

from .work import Work


def reduced_solver(work: Work) -> Callable[[], np.ndarray]:
    """Our operators in their model, whose solver is SciPy's Radau, fixed at rtol 1e-3 and atol 1e-6."""
    model = work.model
    ours = {name: value.numpy() for name, value in model.operators().items()}
    # They keep the minus sign of c' in the numerator's operators.
    tensors = (ours["A"], ours["B"], -ours["p"][0], -ours["Q"][0], ours["s"][0, 0], ours["C"][0])
    grid = Grid1DUniformSpectral(*model.grid.periods, *model.grid.shape)
    theirs = SymmetryReducedScaledReducedOrderModel.build(
        poly_comp=[1, 2],
        phi_scaled=model.modes.numpy().T / math.sqrt(grid.nx),
        tensors=tuple(map(np.ascontiguousarray, tensors)),
        q_template_dxx_scaled=None,  # solving does not read it
        shift_func=grid.shift_x,
        shift_speed_denom_threshold=0.0,
    )
    return lambda: np.stack([theirs.solve(y[:-1], y[-1], work.t.numpy()).T for y in work.y0.numpy()])


def full_solver(u0: np.ndarray, nu: float, length: float, dt: float, steps: int) -> Callable[[], np.ndarray]:
    """Gives the last state of one trajectory. The stepper's factorisations are made beforehand."""
    stepper = KuramotoSivashinsky(Grid1DUniformSpectral(length, len(u0)), nu).get_stepper("RK3CN", dt)

    def solve() -> np.ndarray:
        u = u0
        for _ in range(steps):
            u = stepper.step(u)
        return u

    return solve
