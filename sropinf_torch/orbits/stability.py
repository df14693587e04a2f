"""The eigenvalues of a steady state in its frame, and the Floquet exponents of a periodic orbit."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs
from torch import Tensor

from ..model.draws import Draws
from ..tensors import to_numpy
from .flow import FLAT, Flow, orthonormal, without
from .shooting import DENSE_SIZE, MARGINAL, MAX_SEGMENTS, Loop, identity, propagator

_RTOL, _STEP = 1e-9, 3e-4  # Central differences of this length err by about 1e-7.
_DENSE_RATES = 2  # Rates cost far less than forecasts, so a steady state is dense up to this multiple of the size.
# Multipliers below these shares of the largest are lost in rounding, or for Arnoldi's method in the solver's error.
_LEAST_DENSE, _LEAST_KRYLOV = 1e-11, 1e-5
_RESTARTS, _ARNOLDI_RTOL = 10, 1e-5


def neutral_directions(flow: Flow, loop: Loop) -> tuple[tuple[str, ...], Tensor]:
    """Return the names of the neutral modes, and orthonormal rows that span those within the flow's points."""
    x, names, basis = loop.nodes[:1], list(flow.model.symmetries), flow.conserved
    candidates = list(zip((action.name for action in flow.free), flow.generators(x[0]), strict=True))[::-1]
    for name, direction in [*candidates, *[("time", flow.deformation(x)[0] * loop.period)] * (not loop.is_steady)]:
        if len(new := orthonormal(without(direction[None], basis), FLAT * flow.scale)):
            basis = torch.cat([basis, new])
            names.append(name)
    order = ("time", *flow.model.invariances)
    return (*sorted(names, key=order.index), *["mean"] * len(flow.conserved)), basis


def exponents(flow: Flow, loop: Loop, neutral: Tensor, count: int) -> tuple[Tensor, bool]:
    """Return up to `count` exponents by falling real part, without the neutral ones, and whether they are the leading.

    The neutral directions map into their own span, so projecting them out leaves the other exponents as they are.
    """
    x, is_complete = loop.nodes[0], True
    if flow.size <= DENSE_SIZE * (_DENSE_RATES if loop.is_steady else 1):
        # A forecast over an instant drops what the model's states cannot hold, such as a Nyquist mode.
        held = flow.tangent(x[None], identity(flow.size, x)[None], loop.durations[:1] * _RTOL, _RTOL, _STEP)[1][0]
        basis = orthonormal(without(held, neutral), 0.5)
        if loop.is_steady:
            values = _rate_eigenvalues(flow, x, basis)
        else:
            multipliers = _eigenvalues(basis @ _monodromy(flow, loop) @ basis.T)
            values = _resolved(multipliers, _LEAST_DENSE).log() / loop.period
    else:
        multipliers, vectors, is_complete = _arnoldi(_return_map(flow, loop, neutral), x, count)
        values = _resolved(multipliers, _LEAST_KRYLOV).log() / loop.period
        if loop.is_steady and len(values):  # Multipliers leave the frequencies ambiguous, and the rates do not.
            vectors = vectors[multipliers.abs().argsort(descending=True)[: len(values)]]
            values = _rate_eigenvalues(flow, x, orthonormal(torch.cat([vectors.real, vectors.imag]), FLAT))
    # A conservative flow has many marginal exponents, which only rounding would order. The slowest go first.
    real, imaginary = to_numpy(values.real), to_numpy(values.imag)
    order = np.lexsort((-imaginary, abs(imaginary), -real * (abs(real) * loop.period > MARGINAL)))
    return values[order[:count].tolist()], is_complete


def _eigenvalues(matrix: Tensor) -> Tensor:
    return torch.as_tensor(np.linalg.eigvals(to_numpy(matrix)).astype(complex), device=matrix.device)


def _rate_eigenvalues(flow: Flow, x: Tensor, basis: Tensor) -> Tensor:
    return _eigenvalues(flow.frame_jacobian(x, basis) @ basis.T if len(basis) else basis[:, :0])


def _resolved(multipliers: Tensor, least: float) -> Tensor:
    sizes = multipliers.abs()
    return multipliers[sizes > least * max([1.0, *sizes.tolist()])]


def _monodromy(flow: Flow, loop: Loop) -> Tensor:
    """Multiply the Jacobians of many segments, since each is short enough to resolve the directions that decay."""
    loop = replace(loop, nodes=loop.trajectory(flow, MAX_SEGMENTS, _RTOL)[:-1, : flow.size])
    units = identity(flow.size, loop.nodes).expand(len(loop.nodes), -1, -1)
    return reduce(torch.matmul, propagator(flow, [loop], _RTOL, _STEP, central=True)(units))


def _return_map(flow: Flow, loop: Loop, neutral: Tensor) -> Callable[[Tensor], Tensor]:
    def apply(vector: Tensor) -> Tensor:
        vector = without(vector, neutral).view(1, 1, -1)
        for node in loop.nodes:
            vector = flow.tangent(node[None], vector, loop.durations[:1], _RTOL, _STEP, central=True)[1]
        return without(flow.move(vector[0, 0], -loop.shift), neutral)

    return apply


def _arnoldi(apply: Callable[[Tensor], Tensor], like: Tensor, count: int) -> tuple[Tensor, Tensor, bool]:
    """Return the largest eigenvalues with their eigenvectors as rows, and whether all of them converged."""
    size, is_complete = len(like), True
    operator = LinearOperator((size, size), lambda v: to_numpy(apply(like.new_tensor(v))), dtype=float)
    start, count = to_numpy(apply(Draws(0, like.device).normal(size))), min(count, size - 2)
    try:
        values, vectors = eigs(
            operator, count, v0=start, ncv=min(4 * count + 8, size), maxiter=_RESTARTS, tol=_ARNOLDI_RTOL
        )
    except ArpackNoConvergence as partial:
        values, vectors, is_complete = partial.eigenvalues, partial.eigenvectors, False
    return torch.as_tensor(values, device=like.device), torch.as_tensor(vectors.T, device=like.device), is_complete
