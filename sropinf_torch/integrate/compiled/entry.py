"""The solver's entry from Python: it lays out the memory and integrates a range of members."""

import numpy as np

from .. import tableau
from .launch import Launcher
from .radau import integrate_member
from .records import POINTS, Limits, Model, Work
from .simd import LANES, Pointer, address, ahead, kernel, load, store, zeros


def scratch_size(width: int, features: int, shifts: int) -> int:
    """How many float64 `_run` carves up: vectors, matrices, and the model's scratch with its folded weights."""
    return (26 + 3 * (width + 1) + POINTS + 4 * shifts) * width + features * (width + POINTS) + shifts


@kernel
def _fold(weights: Pointer, theta: Pointer, terms: int, count: int, out: Pointer) -> None:
    """Constant parameters make one set of weights: out = sum_q theta_q weights_q."""
    for i in range(0, count, LANES):
        value = zeros(LANES)
        for q in range(terms):
            value += load(weights, q * count + i, LANES) * theta[q]
        store(out, i, value)


def _run(
    first: int,
    stop: int,
    weights: np.ndarray,  # (model, term, monomial, width)
    transport: np.ndarray,  # (shift, rank, width)
    delta: float,
    table: tuple[np.ndarray, np.ndarray, np.ndarray],
    owner: np.ndarray,  # (member,)
    theta: np.ndarray,  # (member, term), or each member's signal as flattened cubics
    knots: np.ndarray,  # (member, sample)
    samples: np.ndarray,  # (member,)
    tolerances: np.ndarray,  # (3, state): rtol, atol, bound
    effort: tuple[float, float, int],
    times: np.ndarray,  # (member, time), from 0
    y: np.ndarray,  # (member, time, state), holding the initial states
    mesh: np.ndarray,  # (member, step, 2 + 3 state)
    report: np.ndarray,  # (member, 3): status, time reached, steps
    scratch: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Integrate members `first` to `stop`."""
    _, terms, monomials, width = weights.shape
    shifts, rank, _ = transport.shape
    _, count, size = y.shape
    v = address(scratch)
    matrices, stride = ahead(v, 26 * width), width * (width + 1)  # a power of 2 would collide in the cache
    amplitudes = ahead(matrices, 3 * stride)
    moved = ahead(amplitudes, POINTS * width)
    folded = ahead(moved, 3 * shifts * width)
    features = ahead(folded, terms * monomials * width)
    w = Work(
        rank, size, width, v, ahead(v, width), ahead(v, 2 * width), ahead(v, 3 * width), ahead(v, 6 * width),
        ahead(v, 9 * width), ahead(v, 12 * width), ahead(v, 15 * width), ahead(v, 18 * width), matrices,
        ahead(matrices, stride), ahead(matrices, 2 * stride), ahead(v, 21 * width), address(pivots),
        ahead(v, 25 * width),
    )  # fmt: skip
    w.unit[0] = 1.0
    rtol = address(tolerances)
    limits = Limits(rtol, ahead(rtol, size), ahead(rtol, 2 * size), effort[0], effort[1], effort[2])
    for member in range(first, stop):
        for i in range(24 * width):
            v[i] = 0.0  # the last member may have left NaN in the padding
        own = ahead(address(weights), owner[member] * terms * monomials * width)
        inputs, sampled = ahead(address(theta), member * theta.shape[1]), address(samples)[member]
        if terms > 1 and sampled == 0:
            _fold(own, inputs, terms, monomials * width, folded)
            own = folded
        m = Model(
            rank, shifts, width, monomials, len(table[0]), terms if sampled else 1, sampled, delta, own,
            address(transport), address(table[0]), address(table[1]), address(table[2]),
            ahead(address(knots), member * knots.shape[1]), inputs, amplitudes,
            features, moved, ahead(features, terms * monomials * POINTS),
        )  # fmt: skip
        out, steps = ahead(address(y), member * count * size), mesh.shape[1]
        for i in range(size):
            w.y[i] = out[i]
        record, result = (
            ahead(address(mesh), member * steps * (2 + 3 * size)),
            ahead(address(report), 3 * member),
        )
        result[0], result[1], result[2] = integrate_member(
            m, w, limits, ahead(address(times), member * count), count, out, record, steps
        )


run = Launcher(_run, "solver", tableau.__file__)
