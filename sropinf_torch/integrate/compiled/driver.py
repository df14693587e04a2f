"""From tensors to the compiled solver and back."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...tensors import to_numpy
from ..monomials import monomial_table
from ..options import Options
from ..polynomial import PolynomialSystem
from ..signal import Signal
from ..solution import Mesh, Solution
from .entry import run, scratch_size
from .launch import aligned, plain
from .simd import LANES


def radau_compiled(
    system: PolynomialSystem, y0: Tensor, t: Tensor, options: Options, record: bool
) -> tuple[Solution, Mesh | None]:
    """Integrate from y0 (member, state). With `record`, also return the steps taken."""
    count, size = y0.shape
    times = np.broadcast_to(to_numpy(t), (count, t.shape[-1]))
    origin = times[:, :1]
    times = plain(times - origin)
    y = plain(np.where(times[..., None] == 0, to_numpy(y0)[:, None], np.nan))
    problem = (
        *_model_arguments(system, origin),
        plain(np.stack([to_numpy(x) for x in (options.rtol, options.atol, options.bound)])),
        (float(options.min_step), float(options.max_step), int(options.max_steps)),
        times,
        y,
    )
    report = _run_all(problem, np.zeros((count, 0, 0)))
    status, steps = report[:, 0].astype(np.int64), report[:, 2].astype(np.int64)
    failed_at = np.where(status > 0, origin[:, 0] + report[:, 1], np.nan)
    solution = Solution(t, *map(torch.from_numpy, (y, status, failed_at, steps)))
    if not record:
        return solution, None
    # The kernel allocates nothing, so the first pass counts the steps and a second one records them.
    mesh = np.zeros((count, steps.max(), 2 + 3 * size))
    _run_all(problem, mesh)
    recorded = torch.from_numpy(mesh)
    return solution, Mesh(recorded[..., 0], recorded[..., 1], recorded[..., 2:].unflatten(-1, (3, size)))


def _model_arguments(system: PolynomialSystem, origin: np.ndarray) -> tuple[Any, ...]:
    count = len(origin)
    owner = np.zeros(count, np.int64) if system.owner is None else plain(to_numpy(system.owner))
    if isinstance(system.theta, Signal):
        signal = system.theta
        theta, knots = to_numpy(signal.cubics).reshape(count, -1), to_numpy(signal.t) - origin
        samples = to_numpy(signal.last)[:, 0] + 1
    else:
        theta, knots, samples = to_numpy(system.theta), origin, np.zeros(count, np.int64)
    table = tuple(monomial_table(system.rank, system.degree)[1:])
    inputs = map(plain, (theta, knots, samples))
    return _padded(system.weights), _padded(system.transport), float(system.delta), table, owner, *inputs


def _run_all(problem: tuple[Any, ...], mesh: np.ndarray) -> np.ndarray:
    _, terms, monomials, width = problem[0].shape
    count = len(problem[-1])
    report = np.zeros((count, 3))

    def arguments() -> tuple[Any, ...]:
        scratch = aligned((scratch_size(width, terms * monomials, len(problem[1])),))
        return *problem, mesh, report, scratch, np.zeros(2 * width, np.int64)

    run(count, arguments)
    return report


def _padded(matrix: Tensor) -> np.ndarray:
    *others, size = matrix.shape
    padded = aligned((*others, math.ceil(size / LANES) * LANES))
    padded[..., :size] = to_numpy(matrix)
    return padded
