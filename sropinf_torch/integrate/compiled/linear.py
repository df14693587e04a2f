"""Newton's real and complex systems.

The matrices are inverted outright, by Gauss-Jordan elimination with partial pivoting. At these sizes a
triangular solve waits on its own results, while a product with the inverse fills the vector units. An
inverse's rounding only affects how fast Newton converges.

The elimination is bound by its stores, so it applies four pivots to the other columns in one pass. It leaves
the pivot rows unscaled and the identity out until the end, so that it stores whole vectors only. Shifts never
pivot: nothing depends on them, and their rows have other units.
"""

import numpy as np

from ...kernels.simd import LANES, Pointer, ahead, inlined, kernel, load, store, zeros
from ..tableau import GAMMA, MU
from .records import RadauState

_MU_RE, _MU_IM = MU.real, MU.imag
_BLOCK = 4
_WORTH_A_SWAP = 8.0  # threshold pivoting


@kernel
def _swap(first: Pointer, second: Pointer, count: int, stride: int) -> None:
    for i in range(count):
        first[i * stride], second[i * stride] = second[i * stride], first[i * stride]


@kernel
def _pivot_real(w: RadauState, k: int, first: int, stop: int) -> None:
    """Eliminate with pivot k in the columns from `first` to `stop`. Its own column keeps the factors."""
    a, width = w.real, w.width
    column, pivot = ahead(a, k * width), k
    largest = _WORTH_A_SWAP * abs(column[k])
    for i in range(k + 1, w.rank):
        if abs(column[i]) > largest:
            pivot, largest = i, abs(column[i])
    w.pivots[k] = pivot
    if pivot != k:
        _swap(ahead(a, k), ahead(a, pivot), w.rank, width)
    w.row[k] = inverse = 1.0 / column[k]
    for i in range(0, width, LANES):
        entries = load(column, i, LANES)
        factor = (entries * load(w.unit, i - k, LANES) - entries) * inverse
        for j in range(first, stop):
            store(a, j * width + i, load(a, j * width + i, LANES) + factor * a[j * width + k])
        store(column, i, factor)


@kernel
def _pivot_pair(w: RadauState, k: int, first: int, stop: int) -> None:
    re, im, width = w.pair_re, w.pair_im, w.width
    column_re, column_im, pivot = ahead(re, k * width), ahead(im, k * width), k
    largest = _WORTH_A_SWAP * (abs(column_re[k]) + abs(column_im[k]))
    for i in range(k + 1, w.rank):
        if abs(column_re[i]) + abs(column_im[i]) > largest:
            pivot, largest = i, abs(column_re[i]) + abs(column_im[i])
    w.pivots[width + k] = pivot
    if pivot != k:
        _swap(ahead(re, k), ahead(re, pivot), w.rank, width)
        _swap(ahead(im, k), ahead(im, pivot), w.rank, width)
    norm = 1.0 / (column_re[k] * column_re[k] + column_im[k] * column_im[k])
    w.row[width + k] = inverse_re = column_re[k] * norm
    w.row[2 * width + k] = inverse_im = -column_im[k] * norm
    for i in range(0, width, LANES):
        unit, x, y = load(w.unit, i - k, LANES), load(column_re, i, LANES), load(column_im, i, LANES)
        x, y = x * unit - x, y * unit - y
        factor_re, factor_im = x * inverse_re - y * inverse_im, x * inverse_im + y * inverse_re
        for j in range(first, stop):
            at, p, q = j * width + i, re[j * width + k], im[j * width + k]
            store(re, at, load(re, at, LANES) + factor_re * p - factor_im * q)
            store(im, at, load(im, at, LANES) + factor_re * q + factor_im * p)
        store(column_re, i, factor_re)
        store(column_im, i, factor_im)


@kernel
def _apply_block(w: RadauState, first: int) -> None:
    """Apply a block's pivots to the other columns of both matrices. Columns past the last hold zeros."""
    width = w.width
    for j in range(w.rank):
        if first <= j < first + _BLOCK:
            continue
        at = j * width + first
        r = w.real[at], w.real[at + 1], w.real[at + 2], w.real[at + 3]
        p = w.pair_re[at], w.pair_re[at + 1], w.pair_re[at + 2], w.pair_re[at + 3]
        q = w.pair_im[at], w.pair_im[at + 1], w.pair_im[at + 2], w.pair_im[at + 3]
        for i in range(0, width, LANES):
            at = j * width + i
            real, x, y = load(w.real, at, LANES), load(w.pair_re, at, LANES), load(w.pair_im, at, LANES)
            for c in range(_BLOCK):
                source = (first + c) * width + i
                factor_re, factor_im = load(w.pair_re, source, LANES), load(w.pair_im, source, LANES)
                real += load(w.real, source, LANES) * r[c]
                x, y = x + factor_re * p[c] - factor_im * q[c], y + factor_re * q[c] + factor_im * p[c]
            store(w.real, at, real)
            store(w.pair_re, at, x)
            store(w.pair_im, at, y)


@kernel
def _finish(w: RadauState) -> None:
    """Add the identity, scale the rows, and undo the swaps."""
    width, step = w.width, np.int64(1)  # a bare 1 would compile a second `_swap`
    for i in range(0, width, LANES):
        by_re, by_im = load(w.row, width + i, LANES), load(w.row, 2 * width + i, LANES)
        for j in range(w.size):
            at, unit = j * width + i, load(w.unit, i - j, LANES)
            x, y = load(w.pair_re, at, LANES) + unit, load(w.pair_im, at, LANES)
            store(w.real, at, (load(w.real, at, LANES) + unit) * load(w.row, i, LANES))
            store(w.pair_re, at, x * by_re - y * by_im)
            store(w.pair_im, at, x * by_im + y * by_re)
    for k in range(w.rank - 1, -1, -1):
        for a, pivot in ((w.real, w.pivots[k]), (w.pair_re, w.pivots[width + k]), (w.pair_im, w.pivots[width + k])):
            if pivot != k:
                _swap(ahead(a, k * width), ahead(a, pivot * width), width, step)


@inlined
def factorise(w: RadauState, h: float) -> None:
    """With the Jacobian in `w.real`, invert GAMMA / h - J and MU / h - J."""
    for i in range(0, w.size * w.width, LANES):
        negated = load(w.real, i, LANES) * -1.0
        store(w.real, i, negated)
        store(w.pair_re, i, negated)
        store(w.pair_im, i, zeros(LANES))
    for k in range(w.size):
        w.real[k * w.width + k] += GAMMA / h
        w.pair_re[k * w.width + k] += _MU_RE / h
        w.pair_im[k * w.width + k] = _MU_IM / h
    for first in range(0, w.size, _BLOCK):
        stop = first + _BLOCK if first + _BLOCK < w.size else w.size
        for k in range(first, stop):
            _pivot_real(w, k, first, stop)
            _pivot_pair(w, k, first, stop)
        if first < w.rank:
            _apply_block(w, first)
    _finish(w)


@kernel
def solve_systems(w: RadauState) -> None:
    """change = inverse @ residual: row 0 with the real matrix, rows 1 and 2 with the complex one."""
    b, width = w.residual, w.width
    for i in range(0, width, LANES):
        real, rr, ii, ri, ir = zeros(LANES), zeros(LANES), zeros(LANES), zeros(LANES), zeros(LANES)
        for j in range(w.size):
            re, im = load(w.pair_re, j * width + i, LANES), load(w.pair_im, j * width + i, LANES)
            real += load(w.real, j * width + i, LANES) * b[j]
            rr += re * b[width + j]
            ii += im * b[2 * width + j]
            ri += re * b[2 * width + j]
            ir += im * b[width + j]
        store(w.change, i, real)
        store(w.change, width + i, rr - ii)
        store(w.change, 2 * width + i, ri + ir)


@kernel
def solve_real(w: RadauState) -> None:
    """Row 0 of `solve_systems` alone."""
    for i in range(0, w.width, LANES):
        real = zeros(LANES)
        for j in range(w.size):
            real += load(w.real, j * w.width + i, LANES) * w.residual[j]
        store(w.change, i, real)
