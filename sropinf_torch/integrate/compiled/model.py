"""The right-hand side at all three stages at once, and its analytic Jacobian."""

from typing import Any

import numpy as np

from ..tableau import NODES
from .records import POINTS, Model
from .simd import LANES, Pointer, ahead, kernel, load, store, zeros


def _panel(rows: int) -> Any:
    """A kernel for `rows` rows of matrix @ three columns. Its sums stay in registers."""

    def panel(matrix: Pointer, width: int, columns: Pointer, count: int, out: Pointer) -> None:
        first, second, third = zeros(rows), zeros(rows), zeros(rows)
        for j in range(count):
            column = load(matrix, j * width, rows)
            first += column * columns[POINTS * j]
            second += column * columns[POINTS * j + 1]
            third += column * columns[POINTS * j + 2]
        store(out, 0, first)
        store(out, width, second)
        store(out, 2 * width, third)

    return kernel(panel)


_panel8, _panel16, _panel24 = _panel(8), _panel(16), _panel(24)


@kernel
def _multiply(matrix: Pointer, width: int, columns: Pointer, count: int, out: Pointer) -> None:
    left = width
    while left:
        block, target = ahead(matrix, width - left), ahead(out, width - left)
        if left == 8:
            _panel8(block, width, columns, count, target)
            left -= 8
        elif left == 16 or left == 32:
            _panel16(block, width, columns, count, target)
            left -= 16
        else:
            _panel24(block, width, columns, count, target)
            left -= 24


@kernel
def sample_inputs(m: Model, t: float, h: float) -> None:
    """Set the constant monomial of each term to that term's value at the stage times."""
    for stage in range(3):
        if m.samples == 0:
            m.features[stage] = 1.0
            continue
        time = t + NODES[stage] * h
        low, high = 0, m.samples - 1
        while high - low > 1:
            middle = (low + high) // 2
            if m.knots[middle] <= time:
                low = middle
            else:
                high = middle
        s = (time - m.knots[low]) / (m.knots[high] - m.knots[low])
        for q in range(m.terms):
            c = ahead(m.cubics, 4 * low * m.terms + q)
            value = c[0] + s * (c[m.terms] + s * (c[2 * m.terms] + s * c[3 * m.terms]))
            m.features[q * m.monomials * POINTS + stage] = value


@kernel
def _solve_normal(m: Model, stage: int, b0: float, b1: float) -> tuple[float, float]:
    """-(S^T S + delta)^-1 S^T b at one stage, for one shift or two."""
    first = ahead(m.moved, stage * m.width + m.rank)
    if m.shifts == 1:
        return -first[0] * b0 / (first[0] * first[0] + m.delta), 0.0
    second = ahead(first, 3 * m.width)
    n00 = first[0] * first[0] + first[1] * first[1] + m.delta
    n11 = second[0] * second[0] + second[1] * second[1] + m.delta
    n01 = first[0] * second[0] + first[1] * second[1]
    r0, r1 = first[0] * b0 + first[1] * b1, second[0] * b0 + second[1] * b1
    determinant = n00 * n11 - n01 * n01
    return (n01 * r1 - n11 * r0) / determinant, (n01 * r0 - n00 * r1) / determinant


@kernel
def _add_many_transports(m: Model, stage: int, column: Pointer) -> None:
    """`_add_transport` by elimination. The normal equations are positive definite, so they need no pivoting."""
    count, normal, row = m.shifts, m.normal, m.shifts + 1
    for k in range(count):
        left = ahead(m.moved, (3 * k + stage) * m.width)
        for j in range(row):
            right = ahead(m.moved, (3 * j + stage) * m.width) if j < count else column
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
        moved, speed = ahead(m.moved, (3 * k + stage) * m.width), -normal[k * row + count] / normal[k * row + k]
        for i in range(m.rank):
            column[i] += moved[i] * speed
        column[m.rank + k] = speed


@kernel
def _add_transport(m: Model, stage: int, column: Pointer) -> None:
    """Turn a column [f; g] into [f + sum_k c'_k C_k a; c']."""
    if m.shifts > 2:
        _add_many_transports(m, stage, column)
        return
    speed0, speed1 = _solve_normal(m, stage, column[m.rank], column[m.rank + m.shifts - 1])
    for k in range(m.shifts):
        moved = ahead(m.moved, (3 * k + stage) * m.width)
        for i in range(0, m.width, LANES):
            store(column, i, load(column, i, LANES) + load(moved, i, LANES) * (speed1 if k else speed0))
    column[m.rank + m.shifts - 1] = speed1
    column[m.rank] = speed0


@kernel
def evaluate(m: Model, stages: Pointer, slopes: Pointer) -> None:
    for j in range(m.rank):
        for stage in range(3):
            m.amplitudes[POINTS * j + stage] = stages[stage * m.width + j]
    for q in range(m.terms):
        features, child = ahead(m.features, q * m.monomials * POINTS), POINTS
        for parent in range(m.lower):
            value = load(features, POINTS * parent, POINTS)
            for j in range(m.last[parent], m.rank):
                store(features, child, value * load(m.amplitudes, POINTS * j, POINTS))
                child += POINTS
    _multiply(m.weights, m.width, m.features, m.terms * m.monomials, slopes)
    for k in range(m.shifts):
        block = ahead(m.transport, k * m.rank * m.width)
        _multiply(block, m.width, m.amplitudes, m.rank, ahead(m.moved, 3 * k * m.width))
    if m.shifts:
        for stage in range(3):
            _add_transport(m, stage, ahead(slopes, stage * m.width))


@kernel
def jacobian(m: Model, slopes: Pointer, out: Pointer) -> None:
    """The Jacobian at the middle stage of the last `evaluate`. Exact for delta = 0, and close for Newton otherwise."""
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
                features = ahead(m.features, q * m.monomials * POINTS + 1)
                for parent in range(m.lower):
                    value, at, next_at = features[POINTS * parent], j * m.lower + parent, other * m.lower + parent
                    first += load(weights, m.raised[at] * m.width, LANES) * (m.power[at] * value)
                    second += load(weights, m.raised[next_at] * m.width, LANES) * (m.power[next_at] * value)
            store(out, j * m.width + i, first)
            store(out, other * m.width + i, second)
    for j in range(m.rank if m.shifts else 0):
        _add_transport(m, np.int64(1), ahead(out, j * m.width))  # a bare 1 would compile a second copy
