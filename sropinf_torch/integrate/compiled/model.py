"""The right-hand side at several points at once, and its analytic Jacobian."""

from typing import Any

import numpy as np

from ...kernels.simd import LANES, Pointer, ahead, as_float32, kernel, load, store, zeros
from .product import multiplier, variant
from .records import Inputs, Polynomial


def _expansion(points: int, stride: int) -> Any:
    """A kernel that sets the amplitudes and the features at states (point, width), in the precision of their room."""

    def expand(m: Polynomial, states: Pointer, theta: Pointer, amplitudes: Pointer, out: Pointer, terms: int) -> None:
        for j in range(m.rank):
            for point in range(points):
                amplitudes[stride * j + point] = states[point * m.width + j]
        for q in range(terms):
            features, child = ahead(out, q * m.monomials * stride), stride
            for point in range(points):
                features[point] = theta[q * m.stride + point]
            for parent in range(m.lower):
                value = load(features, stride * parent, stride)
                for j in range(m.last[parent], m.rank):
                    store(features, child, value * load(amplitudes, stride * j, stride))
                    child += stride

    return variant(expand, points, stride)


def evaluator(points: int, stride: int) -> Any:
    """A kernel for the slopes at states (point, width). A feature's values at the points lie `stride` from the next's.

    `theta` points into `m.theta`, at the first of the points.
    """
    expand, multiply, multiply32 = _expansion(points, stride), *(multiplier(points, stride, bits) for bits in (64, 32))

    def evaluate(m: Polynomial, states: Pointer, theta: Pointer, slopes: Pointer) -> None:
        size, count = m.rank + m.shifts, m.terms * m.monomials
        expand(m, states, theta, m.amplitudes, m.features, 0 if m.in_float32 else m.terms)
        if m.in_float32:
            expand(m, states, theta, m.amplitudes32, m.features32, m.terms)
            multiply32(m.weights32, size, m.features32, count, slopes, as_float32(m.tile))
        else:
            multiply(m.weights, size, m.features, count, slopes, m.tile)
        for k in range(m.shifts):
            block = ahead(m.transport, k * m.rank * m.width)
            multiply(block, size, m.amplitudes, m.rank, ahead(m.moved, m.points * k * m.width), m.tile)
        if m.shifts:
            for point in range(points):
                _add_transport(m, point, ahead(slopes, point * m.width))

    return variant(evaluate, points, stride)


@kernel
def set_inputs(m: Polynomial, inputs: Inputs, member: int, time: float, point: int) -> None:
    """Set the parameter terms at one point."""
    theta, out, stride = ahead(inputs.theta, member * inputs.theta_stride), ahead(m.theta, point), m.stride
    if inputs.samples[member] == 0:
        for q in range(m.terms):
            out[q * stride] = theta[q]
        return
    knots, low, high = ahead(inputs.knots, member * inputs.knot_stride), 0, inputs.samples[member] - 1
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= time:
            low = middle
        else:
            high = middle
    s = (time - knots[low]) / (knots[high] - knots[low])
    for q in range(m.terms):
        c = ahead(theta, 4 * low * m.terms + q)
        out[q * stride] = c[0] + s * (c[m.terms] + s * (c[2 * m.terms] + s * c[3 * m.terms]))


@kernel
def _solve_normal(m: Polynomial, point: int, b0: float, b1: float) -> tuple[float, float]:
    """-(S^T S + delta)^-1 S^T b at one point, for one shift or two."""
    first = ahead(m.moved, point * m.width + m.rank)
    if m.shifts == 1:
        return -first[0] * b0 / (first[0] * first[0] + m.delta), 0.0
    second = ahead(first, m.points * m.width)
    n00 = first[0] * first[0] + first[1] * first[1] + m.delta
    n11 = second[0] * second[0] + second[1] * second[1] + m.delta
    n01 = first[0] * second[0] + first[1] * second[1]
    r0, r1 = first[0] * b0 + first[1] * b1, second[0] * b0 + second[1] * b1
    determinant = n00 * n11 - n01 * n01
    return (n01 * r1 - n11 * r0) / determinant, (n01 * r0 - n00 * r1) / determinant


@kernel
def _add_many_transports(m: Polynomial, point: int, column: Pointer) -> None:
    """`_add_transport` by elimination. The normal equations are positive definite, so they need no pivoting."""
    count, normal, row = m.shifts, m.normal, m.shifts + 1
    for k in range(count):
        left = ahead(m.moved, (m.points * k + point) * m.width)
        for j in range(row):
            right = ahead(m.moved, (m.points * j + point) * m.width) if j < count else column
            value = m.delta if j == k else 0.0
            for i in range(m.rank, m.rank + count):
                value += left[i] * right[i]
            normal[k * row + j] = value
    for k in range(count):
        for i in range(count):
            factor = 0.0 if i == k else normal[i * row + k] / normal[k * row + k]
            for j in range(k + 1, row):
                normal[i * row + j] -= factor * normal[k * row + j]
    for k in range(count):
        moved, speed = ahead(m.moved, (m.points * k + point) * m.width), -normal[k * row + count] / normal[k * row + k]
        for i in range(m.rank):
            column[i] += moved[i] * speed
        column[m.rank + k] = speed


@kernel
def _add_transport(m: Polynomial, point: int, column: Pointer) -> None:
    """Turn a column [f; g] into [f + sum_k c'_k C_k a; c']."""
    if m.shifts > 2:
        _add_many_transports(m, point, column)
        return
    speed0, speed1 = _solve_normal(m, point, column[m.rank], column[m.rank + m.shifts - 1])
    for k in range(m.shifts):
        moved = ahead(m.moved, (m.points * k + point) * m.width)
        for i in range(0, m.width, LANES):
            store(column, i, load(column, i, LANES) + load(moved, i, LANES) * (speed1 if k else speed0))
    column[m.rank + m.shifts - 1] = speed1
    column[m.rank] = speed0


@kernel
def jacobian(m: Polynomial, slopes: Pointer, out: Pointer) -> None:
    """The Jacobian at the second of the points last evaluated. Exact for delta = 0, and close enough otherwise."""
    for q in range(m.terms if m.in_float32 else 0):
        for i in range(q * m.monomials * m.stride, (q * m.monomials + m.lower) * m.stride):
            m.features[i] = m.features32[i]
    for i in range(0, (m.rank + m.shifts) * m.width, LANES):
        store(out, i, zeros(LANES))
    for k in range(m.shifts):
        block, speed = ahead(m.transport, k * m.rank * m.width), slopes[m.width + m.rank + k]
        for i in range(0, m.rank * m.width, LANES):
            store(out, i, load(out, i, LANES) + load(block, i, LANES) * speed)
    # Two columns at a time, since one sum would wait on its own additions.
    for j in range(0, m.rank, 2):
        other = j + 1 if j + 1 < m.rank else j
        for i in range(0, m.width, LANES):
            first, second = load(out, j * m.width + i, LANES), load(out, other * m.width + i, LANES)
            for q in range(m.terms):
                weights = ahead(m.weights, q * m.monomials * m.width + i)
                features = ahead(m.features, q * m.monomials * m.stride + 1)
                for parent in range(m.lower):
                    value, at, next_at = features[m.stride * parent], j * m.lower + parent, other * m.lower + parent
                    first += load(weights, m.raised[at] * m.width, LANES) * (m.power[at] * value)
                    second += load(weights, m.raised[next_at] * m.width, LANES) * (m.power[next_at] * value)
            store(out, j * m.width + i, first)
            store(out, other * m.width + i, second)
    for j in range(m.rank if m.shifts else 0):
        _add_transport(m, np.int64(1), ahead(out, j * m.width))  # a bare 1 would compile a second copy
