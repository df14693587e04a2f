"""The product of a matrix with the features at a few points, where a model's forecast spends its time."""

from collections.abc import Callable
from typing import Any

from ...kernels.simd import LANES, PART, Pointer, ahead, kernel, load, load_float64, outer, store, zeros, zeros_like

# With few registers the matrix is read in more passes, so it is taken in blocks of columns that stay in the cache.
_COLUMNS = 48 if PART < LANES else 2**31
# Large ranks are multiples of 8, so one shift or two would cost a whole vector of padding. Such a last panel is turned.
_TURNED_ROWS = LANES + 2


def variant(function: Callable[..., None], *constants: int) -> Any:
    """Kernels from different caches are linked by name, so closures over different constants must not share one."""
    function.__qualname__ += "".join(f"_{constant}" for constant in constants)
    return kernel(function)


def _panel(rows: int, points: int, stride: int) -> Any:
    """A kernel for `rows` rows of matrix @ columns. Its sums stay in registers, and `out` is float64."""

    def panel(
        matrix: Pointer, width: int, columns: Pointer, count: int, out: Pointer, tile: Pointer, adds: bool
    ) -> None:
        sums = zeros_like(outer(load(matrix, 0, rows), columns, points))
        for j in range(count):
            sums += outer(load(matrix, j * width, rows), ahead(columns, stride * j), points)
        store(tile, 0, sums)
        for point in range(points):
            found = load_float64(tile, point * rows, rows)
            store(out, point * width, found + load(out, point * width, rows) if adds else found)

    return variant(panel, rows, points, stride)


def _turned_panel(stride: int) -> Any:
    """As `_panel`, but its vectors run across `LANES` points, so that the rows need not fill one."""

    def panel(
        matrix: Pointer, width: int, columns: Pointer, count: int, out: Pointer, tile: Pointer, adds: bool
    ) -> None:
        sums = zeros_like(outer(load(columns, 0, LANES), matrix, _TURNED_ROWS))
        for j in range(count):
            sums += outer(load(columns, stride * j, LANES), ahead(matrix, j * width), _TURNED_ROWS)
        store(tile, 0, sums)
        for point in range(LANES):
            for row in range(_TURNED_ROWS):
                found = tile[row * LANES + point]
                out[point * width + row] = found + out[point * width + row] if adds else found

    return variant(panel, stride)


def multiplier(points: int, stride: int, bits: int) -> Any:
    """A kernel for matrix @ columns, in panels as large as the registers hold.

    Each sum takes its terms in one order however many points there are, so a member does not depend on its batch.
    """
    group, most = min(points, PART), _COLUMNS * 64 // bits
    low, mid, high = (PART, 2 * PART, 3 * PART) if bits == 64 else (LANES, 2 * LANES, 2 * LANES + 2 * PART)
    if points == 1:  # A few sums would wait on their own additions.
        mid, high = 3 * low, 8 * low
    short, middle, tall = (_panel(rows, group, stride) for rows in (low, mid, high))
    may_turn = points == LANES and bits == 32 and PART < LANES  # Only then do the points fill exactly one register.
    turned = _turned_panel(stride) if may_turn else short

    def product(matrix: Pointer, size: int, columns: Pointer, count: int, out: Pointer, tile: Pointer) -> None:
        width = size + -size % LANES
        turns = may_turn and LANES < size <= width - 2 * LANES + _TURNED_ROWS
        rows = width - 2 * LANES if turns else size + -size % low
        for point in range(points):
            store(out, (point + 1) * width - LANES, zeros(LANES))  # a failed step may have left NaN in the padding
        for first in range(0, count, most):
            depth, left = count - first if count - first < most else most, rows
            while left:
                row, height = rows - left, low if left < mid else (mid if left < high or left == high + low else high)
                block = ahead(matrix, first * width + row)
                for point in range(0, points, group):
                    factors, target = ahead(columns, first * stride + point), ahead(out, point * width + row)
                    if height == low:
                        short(block, width, factors, depth, target, tile, first > 0)
                    elif height == mid:
                        middle(block, width, factors, depth, target, tile, first > 0)
                    else:
                        tall(block, width, factors, depth, target, tile, first > 0)
                left -= height
            if turns:
                block, factors = ahead(matrix, first * width + rows), ahead(columns, first * stride)
                turned(block, width, factors, depth, ahead(out, rows), tile, first > 0)

    return variant(product, points, stride, bits)
