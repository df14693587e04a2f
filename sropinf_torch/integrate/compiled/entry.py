"""The solvers' entries from Python: each lays out its memory and integrates a range of members."""

import numpy as np

from ...kernels.launch import Launcher, aligned
from ...kernels.simd import LANES, Pointer, address, ahead, as_float32, inlined, kernel, load, store, zeros
from .. import tableau, tsitouras
from .explicit import integrate_members
from .radau import STRIDE, integrate_member
from .records import SLOTS, Arrays, Inputs, Limits, Outputs, Polynomial, RadauState, Slots


def _model_scratch(p: Arrays, stride: int) -> np.ndarray:
    """Return the workspace that `_model` divides among the scratch pointers of a `Polynomial`."""
    (_, terms, monomials, width), shifts = p.weights.shape, len(p.transport)
    return aligned(((24 + (2 + shifts) * width + terms * (2 * monomials + 1)) * stride + shifts * (shifts + 1),))


@inlined
def _model(
    p: Arrays, weights: Pointer, weights32: Pointer, terms: int, points: int, stride: int, scratch: Pointer
) -> Polynomial:
    monomials, (shifts, rank, width) = p.weights.shape[2], p.transport.shape
    amplitudes, moved = ahead(scratch, 24 * stride), ahead(scratch, (24 + 2 * width) * stride)
    features, count = ahead(moved, shifts * width * stride), terms * monomials * stride
    theta = ahead(features, 2 * count)
    return Polynomial(
        rank, shifts, width, monomials, len(p.table[0]), terms, points, stride, p.delta, p.weights32.size > 0,
        weights, weights32, address(p.transport), address(p.table[0]), address(p.table[1]), address(p.table[2]),
        scratch, theta, amplitudes, as_float32(ahead(amplitudes, width * stride)), moved,
        features, as_float32(ahead(features, count)), ahead(theta, terms * stride),
    )  # fmt: skip


@inlined
def _views(p: Arrays) -> tuple[Inputs, Limits, Outputs]:
    (_, count, size), rtol = p.y.shape, address(p.tolerances)
    return (
        Inputs(address(p.theta), p.theta.shape[1], address(p.knots), p.knots.shape[1], address(p.samples)),
        Limits(size, rtol, ahead(rtol, size), ahead(rtol, 2 * size), p.effort[0], p.effort[1], p.effort[2]),
        Outputs(address(p.times), count, address(p.y), address(p.mesh), p.mesh.shape[1], address(p.report)),
    )


@kernel
def _fold(weights: Pointer, theta: Pointer, terms: int, count: int, out: Pointer) -> None:
    """Constant parameters make one set of weights: out = sum_q theta_q weights_q."""
    for i in range(0, count, LANES):
        value = zeros(LANES)
        for q in range(terms):
            value += load(weights, q * count + i, LANES) * theta[q]
        store(out, i, value)


def _radau(first: int, stop: int, p: Arrays, shared: np.ndarray, scratch: np.ndarray, pivots: np.ndarray) -> None:
    _, terms, monomials, width = p.weights.shape
    (inputs, limits, results), v = _views(p), address(scratch)
    matrices, stride = ahead(v, 26 * width), width * (width + 1)  # a power of 2 would collide in the cache
    folded = ahead(matrices, 3 * stride)
    w = RadauState(
        p.transport.shape[1], limits.size, width, v, ahead(v, width), ahead(v, 2 * width), ahead(v, 3 * width),
        ahead(v, 6 * width), ahead(v, 9 * width), ahead(v, 12 * width), ahead(v, 15 * width), ahead(v, 18 * width),
        matrices, ahead(matrices, stride), ahead(matrices, 2 * stride), ahead(v, 21 * width), address(pivots),
        ahead(v, 25 * width),
    )  # fmt: skip
    w.unit[0] = 1.0
    for member in range(first, stop):
        for i in range(24 * width):
            v[i] = 0.0  # the last member may have left NaN in the padding
        start, sampled = p.owner[member] * terms * monomials * width, inputs.samples[member]
        own, own32 = ahead(address(p.weights), start), ahead(address(p.weights32), start)
        if terms > 1 and not sampled:
            _fold(own, ahead(inputs.theta, member * terms), terms, monomials * width, folded)
            own, own32 = folded, as_float32(ahead(folded, monomials * width))
            for i in range(monomials * width if p.weights32.size else 0):
                own32[i] = own[i]
        m = _model(p, own, own32, terms if sampled else 1, 3, STRIDE, address(shared))
        report = ahead(results.report, 3 * member)
        report[0], report[1], report[2] = integrate_member(m, inputs, w, limits, results, member)


def _explicit(
    first: int, stop: int, p: Arrays, radau_move: float, shared: np.ndarray, scratch: np.ndarray, counts: np.ndarray
) -> None:
    _, terms, monomials, width = p.weights.shape
    (inputs, limits, results), v, n = _views(p), address(scratch), address(counts)
    rows = ahead(v, (2 + tsitouras.STAGES) * SLOTS * width)
    t = ahead(rows, 3 * width)
    s = Slots(
        v, ahead(v, SLOTS * width), ahead(v, 2 * SLOTS * width), rows, ahead(rows, width), ahead(rows, 2 * width),
        t, ahead(t, SLOTS), ahead(t, 2 * SLOTS), ahead(t, 3 * SLOTS),
        n, ahead(n, SLOTS), ahead(n, 2 * SLOTS), ahead(n, 3 * SLOTS), ahead(n, 4 * SLOTS), ahead(n, 5 * SLOTS),
    )  # fmt: skip
    while first < stop:
        owner, after = address(p.owner)[first], first + 1
        while after < stop and address(p.owner)[after] == owner:
            after += 1
        start = owner * terms * monomials * width
        own, own32 = ahead(address(p.weights), start), ahead(address(p.weights32), start)
        m = _model(p, own, own32, terms, SLOTS, SLOTS, address(shared))
        integrate_members(m, inputs, s, limits, results, first, after, radau_move)
        first = after


_launch_radau = Launcher(_radau, "solver radau", tableau.__file__)
_launch_explicit = Launcher(_explicit, "solver tsit5", tableau.__file__, tsitouras.__file__, together=SLOTS)


def run_radau(p: Arrays) -> None:
    monomials, width = p.weights.shape[2:]
    size = (26 + 3 * (width + 1) + 2 * monomials) * width
    _launch_radau(len(p.y), lambda: (p, _model_scratch(p, STRIDE), aligned((size,)), np.zeros(2 * width, np.int64)))


def run_explicit(p: Arrays, radau_move: float) -> None:
    size = ((2 + tsitouras.STAGES) * SLOTS + 3) * p.weights.shape[3] + 4 * SLOTS
    _launch_explicit(
        len(p.y), lambda: (p, radau_move, _model_scratch(p, SLOTS), aligned((size,)), np.zeros(6 * SLOTS, np.int64))
    )
