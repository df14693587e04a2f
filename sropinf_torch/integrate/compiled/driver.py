"""Converts tensors to the arrays that the compiled solvers take, and their results to a `Solution`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...kernels.launch import aligned, plain
from ...kernels.simd import LANES
from ...tensors import to_numpy
from .. import tsitouras
from ..monomials import monomial_table
from ..polynomial import PolynomialSystem
from ..signal import Signal
from ..solution import Mesh, Solution, left_to_radau
from ..step_control import StepControl
from .entry import run_explicit, run_radau
from .records import Arrays


def radau_compiled(
    system: PolynomialSystem, y0: Tensor, t: Tensor, control: StepControl, record: bool
) -> tuple[Solution, Mesh | None]:
    """Integrate from y0 (member, state). With `record`, also return the steps taken."""
    arrays = _arrays(system, y0, t, control)
    solution = _solve(run_radau, arrays, t)
    return solution, _mesh(run_radau, arrays, solution.steps, 3) if record else None


def explicit_compiled(
    system: PolynomialSystem, y0: Tensor, t: Tensor, control: StepControl, record: bool, radau_move: float
) -> tuple[Solution, Mesh | None]:
    """As `radau_compiled`. See `integrate/explicit.py` for `radau_move`."""
    arrays, run = _arrays(system, y0, t, control), partial(run_explicit, radau_move=radau_move)
    solution = _solve(run, arrays, t)
    if radau_move:
        solution.steps[left_to_radau(solution.status)] = 0
    return solution, _mesh(run, arrays, solution.steps, tsitouras.STAGES) if record else None


def _arrays(system: PolynomialSystem, y0: Tensor, t: Tensor, control: StepControl) -> Arrays:
    count = len(y0)
    times = np.broadcast_to(to_numpy(t), (count, t.shape[-1]))
    origin = times[:, :1]
    times = plain(times - origin)
    y, at_start = np.full((*times.shape, y0.shape[1]), np.nan), np.nonzero(times == 0)
    y[at_start] = to_numpy(y0)[at_start[0]]
    if isinstance(signal := system.theta, Signal):
        theta, knots = to_numpy(signal.cubics).reshape(count, -1), to_numpy(signal.t) - origin
        samples = to_numpy(signal.last)[:, 0] + 1
    else:
        theta, knots, samples = to_numpy(signal), origin, np.zeros(count, np.int64)
    return Arrays(
        weights=_padded(system.weights),
        weights32=_padded(system.weights[: None if system.in_float32 else 0], np.float32),
        transport=_padded(system.transport),
        delta=float(system.delta),
        table=tuple(monomial_table(system.rank, system.degree)[1:]),
        owner=np.zeros(count, np.int64) if system.owner is None else plain(to_numpy(system.owner)),
        theta=plain(theta),
        knots=plain(knots),
        samples=plain(samples),
        tolerances=plain(np.stack([to_numpy(x) for x in (control.rtol, control.atol, control.bound)])),
        effort=(float(control.min_step), float(control.max_step), int(control.max_steps)),
        times=times,
        y=y,
        mesh=np.zeros((count, 0, 0)),
        report=np.zeros((count, 3)),
    )


def _solve(run: Callable[[Arrays], None], arrays: Arrays, t: Tensor) -> Solution:
    run(arrays)
    status, reached, steps = arrays.report.T
    failed_at = np.where(status > 0, to_numpy(t)[..., 0] + reached, np.nan)
    return Solution(t, *map(torch.from_numpy, (arrays.y, status.astype(np.int64), failed_at, steps.astype(np.int64))))


def _mesh(run: Callable[[Arrays], None], arrays: Arrays, steps: Tensor, stages: int) -> Mesh:
    """The kernels allocate nothing, so the first pass counts the steps and this one records them."""
    count, _, size = arrays.y.shape
    mesh = np.zeros((count, int(steps.max()), 2 + stages * size))
    if mesh.size:
        run(arrays._replace(mesh=mesh))
    mesh[np.arange(mesh.shape[1]) >= to_numpy(steps)[:, None]] = 0.0
    recorded = torch.from_numpy(mesh)
    return Mesh(recorded[..., 0], recorded[..., 1], recorded[..., 2:].unflatten(-1, (stages, size)))


def _padded(matrix: Tensor, dtype: type = np.float64) -> np.ndarray:
    *others, size = matrix.shape
    shape = (*others, math.ceil(size / LANES) * LANES)
    padded: np.ndarray = aligned((math.prod(shape) * np.dtype(dtype).itemsize // 8,)).view(dtype).reshape(shape)
    with np.errstate(over="ignore"):  # A weight beyond float32 becomes infinite, and its members fail.
        padded[..., :size] = to_numpy(matrix)
    return padded
