"""Newton's real and complex systems.

The matrices are inverted outright, by Gauss-Jordan elimination with partial pivoting. At these sizes a
triangular solve waits on its own results, while a product with the inverse fills the vector units. An
inverse's rounding only affects how fast Newton converges.

The pivot rows are left unscaled until the end, so that the elimination stores whole vectors only. Shifts
never pivot: nothing depends on them, and their rows have other units.
"""

from ..tableau import GAMMA, MU
from .records import Work
from .simd import LANES, Pointer, ahead, kernel, load, store, zeros

_MU_RE, _MU_IM = MU.real, MU.imag
_WORTH_A_SWAP = 8.0  # threshold pivoting


@kernel
def _swap_rows(a: Pointer, w: Work, k: int, pivot: int) -> None:
    for j in range(0, w.size * w.width, w.width):
        a[j + pivot], a[j + k] = a[j + k], a[j + pivot]


@kernel
def _undo_pivots(a: Pointer, w: Work) -> None:
    for k in range(w.size - 1, -1, -1):
        if w.pivots[k] != k:
            first, second = ahead(a, k * w.width), ahead(a, w.pivots[k] * w.width)
            for i in range(w.width):
                first[i], second[i] = second[i], first[i]


@kernel
def _invert_real(w: Work) -> None:
    a, width, inverses = w.real, w.width, w.row
    for k in range(w.size):
        column, pivot = ahead(a, k * width), k
        largest = _WORTH_A_SWAP * abs(column[k])
        for i in range(k + 1, w.rank):
            if abs(column[i]) > largest:
                pivot, largest = i, abs(column[i])
        w.pivots[k] = pivot
        if pivot != k:
            _swap_rows(a, w, k, pivot)
        inverses[k] = inverse = 1.0 / column[k]
        for i in range(0, width, LANES):
            unit, entries = load(w.unit, i - k, LANES), load(column, i, LANES)
            factor = (entries * unit - entries) * inverse
            for j in range(w.size):
                at = j * width
                store(a, at + i, load(a, at + i, LANES) + factor * a[at + k])
            store(column, i, factor + unit)
    for i in range(0, width, LANES):
        for j in range(i, w.size * width, width):
            store(a, j, load(a, j, LANES) * load(inverses, i, LANES))
    _undo_pivots(a, w)


@kernel
def _invert_pair(w: Work) -> None:
    re, im, width = w.pair_re, w.pair_im, w.width
    inverses_re, inverses_im = w.row, ahead(w.row, width)
    for k in range(w.size):
        column_re, column_im, pivot = ahead(re, k * width), ahead(im, k * width), k
        largest = _WORTH_A_SWAP * (abs(column_re[k]) + abs(column_im[k]))
        for i in range(k + 1, w.rank):
            if abs(column_re[i]) + abs(column_im[i]) > largest:
                pivot, largest = i, abs(column_re[i]) + abs(column_im[i])
        w.pivots[k] = pivot
        if pivot != k:
            _swap_rows(re, w, k, pivot)
            _swap_rows(im, w, k, pivot)
        norm = 1.0 / (column_re[k] * column_re[k] + column_im[k] * column_im[k])
        inverses_re[k], inverses_im[k] = column_re[k] * norm, -column_im[k] * norm
        for i in range(0, width, LANES):
            unit, x, y = load(w.unit, i - k, LANES), load(column_re, i, LANES), load(column_im, i, LANES)
            x, y = x * unit - x, y * unit - y
            factor_re = x * inverses_re[k] - y * inverses_im[k]
            factor_im = x * inverses_im[k] + y * inverses_re[k]
            for j in range(w.size):
                at, p, q = j * width + i, re[j * width + k], im[j * width + k]
                x, y = load(re, at, LANES), load(im, at, LANES)
                store(re, at, x + factor_re * p - factor_im * q)
                store(im, at, y + factor_re * q + factor_im * p)
            store(column_re, i, factor_re + unit)
            store(column_im, i, factor_im)
    for i in range(0, width, LANES):
        by_re, by_im = load(inverses_re, i, LANES), load(inverses_im, i, LANES)
        for j in range(i, w.size * width, width):
            x, y = load(re, j, LANES), load(im, j, LANES)
            store(re, j, x * by_re - y * by_im)
            store(im, j, x * by_im + y * by_re)
    _undo_pivots(re, w)
    _undo_pivots(im, w)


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
