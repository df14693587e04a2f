"""Newton's real and complex systems.

The matrices are inverted outright, by Gauss-Jordan elimination with partial pivoting. At these sizes a
triangular solve waits on its own results, while a product with the inverse fills the vector units. An
inverse's rounding only affects how fast Newton converges.
"""

from ..tableau import GAMMA, MU
from .records import Work
from .simd import LANES, Pointer, ahead, kernel, load, store, zeros

_MU_RE, _MU_IM = MU.real, MU.imag


@kernel
def _take_pivot_row(a: Pointer, size: int, width: int, k: int, pivot: int, row: Pointer) -> None:
    """Copy the pivot row out and put row k in its place. The elimination rewrites row k itself."""
    for j in range(size):
        row[j] = a[j * width + pivot]
    if pivot != k:
        for j in range(size):
            a[j * width + pivot], a[j * width + k] = a[j * width + k], row[j]


@kernel
def _undo_pivots(a: Pointer, size: int, width: int, pivots: Pointer) -> None:
    for k in range(size - 1, -1, -1):
        if pivots[k] != k:
            for i in range(0, width, LANES):
                kept = load(a, k * width + i, LANES)
                store(a, k * width + i, load(a, pivots[k] * width + i, LANES))
                store(a, pivots[k] * width + i, kept)


@kernel
def _invert_real(w: Work) -> None:
    a, size, width, row, factors = w.real, w.size, w.width, w.row, w.change
    for k in range(size):
        column, pivot = ahead(a, k * width), k
        largest = 4 * abs(column[k])  # a swap must be worth its cost
        for i in range(k + 1, size):
            if abs(column[i]) > largest:
                pivot, largest = i, abs(column[i])
        w.pivots[k] = pivot
        _take_pivot_row(a, size, width, k, pivot, row)
        inverse = 1.0 / row[k]
        for i in range(0, width, LANES):
            store(factors, i, load(column, i, LANES) * inverse)
        for i in range(0, width, LANES):
            factor = load(factors, i, LANES)
            for j in range(size):
                store(a, j * width + i, load(a, j * width + i, LANES) - factor * row[j])
            store(column, i, factor * -1.0)
        for j in range(size):
            a[j * width + k] = row[j] * inverse
        column[k] = inverse
    _undo_pivots(a, size, width, w.pivots)


@kernel
def _invert_pair(w: Work) -> None:
    re, im, size, width = w.pair_re, w.pair_im, w.size, w.width
    row_re, row_im = w.row, ahead(w.row, width)
    for k in range(size):
        column_re, column_im, pivot = ahead(re, k * width), ahead(im, k * width), k
        largest = 4 * (abs(column_re[k]) + abs(column_im[k]))
        for i in range(k + 1, size):
            if abs(column_re[i]) + abs(column_im[i]) > largest:
                pivot, largest = i, abs(column_re[i]) + abs(column_im[i])
        w.pivots[k] = pivot
        _take_pivot_row(re, size, width, k, pivot, row_re)
        _take_pivot_row(im, size, width, k, pivot, row_im)
        norm = 1.0 / (row_re[k] * row_re[k] + row_im[k] * row_im[k])
        inverse_re, inverse_im = row_re[k] * norm, -row_im[k] * norm
        for i in range(0, width, LANES):
            x, y = load(column_re, i, LANES), load(column_im, i, LANES)
            factor_re, factor_im = x * inverse_re - y * inverse_im, x * inverse_im + y * inverse_re
            for j in range(size):
                at, p, q = j * width + i, row_re[j], row_im[j]
                store(re, at, load(re, at, LANES) - factor_re * p + factor_im * q)
                store(im, at, load(im, at, LANES) - factor_re * q - factor_im * p)
            store(column_re, i, factor_re * -1.0)
            store(column_im, i, factor_im * -1.0)
        for j in range(size):
            re[j * width + k] = row_re[j] * inverse_re - row_im[j] * inverse_im
            im[j * width + k] = row_re[j] * inverse_im + row_im[j] * inverse_re
        column_re[k], column_im[k] = inverse_re, inverse_im
    _undo_pivots(re, size, width, w.pivots)
    _undo_pivots(im, size, width, w.pivots)


@kernel
def factorise(w: Work, h: float) -> None:
    """With the Jacobian in `w.real`, invert GAMMA / h - J and MU / h - J."""
    for i in range(0, w.size * w.width, LANES):
        negated = load(w.real, i, LANES) * -1.0
        store(w.real, i, negated)
        store(w.pair_re, i, negated)
        store(w.pair_im, i, zeros(LANES))
    for i in range(0, w.size * w.width, w.width + 1):
        w.real[i] += GAMMA / h
        w.pair_re[i] += _MU_RE / h
        w.pair_im[i] = _MU_IM / h
    _invert_real(w)
    _invert_pair(w)


@kernel
def solve_systems(w: Work) -> None:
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
def solve_real(w: Work) -> None:
    """Row 0 of `solve_systems` alone."""
    for i in range(0, w.width, LANES):
        real = zeros(LANES)
        for j in range(w.size):
            real += load(w.real, j * w.width + i, LANES) * w.residual[j]
        store(w.change, i, real)
