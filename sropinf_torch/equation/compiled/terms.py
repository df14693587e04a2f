"""`Operator.nonlinear` as a kernel. A plane is transformed along x, and then taken as lines, eight at a time."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...kernels.fft import PAIR, by_lanes, fold, get, put, roots_of, scramble, to_folded, to_values, unscramble
from ...kernels.launch import plain
from ...kernels.simd import LANES, Pointer, address, ahead, kernel, load, store, zeros
from ..dynamics import Dynamics, Operator
from .layout import LaneLayout


class Terms(NamedTuple):
    """The products. Each sum of them is transformed, multiplied by an outer factor and added to one field."""

    modes: int
    along_x: int  # harmonics; 0 on a line
    along_y: int
    height: int  # of the transforms along x
    size: int  # of those along y, or along the line
    roots_x: np.ndarray
    roots_y: np.ndarray
    sources: np.ndarray  # (factor,): the field that each is a derivative of
    symbols: np.ndarray  # (factor, mode, 2, lane)
    products: np.ndarray  # (product, 4): its sum and its factors, with -1 for none
    targets: np.ndarray  # (sum,)
    outers: np.ndarray  # (sum, mode, 2, lane)

    @property
    def room(self) -> int:
        """The complex vectors of workspace that `explicit_part` takes."""
        count = len(self.sources) + len(self.targets)
        return count * (2 * (self.size + 1) + self.height * self.along_y // LANES)


# A filter asks for thousands of short forecasts, and describing the terms would take as long as each of them.
_described: WeakKeyDictionary[Operator, tuple[Terms, Tensor, Tensor]] = WeakKeyDictionary()


def describe(dynamics: Dynamics, layout: LaneLayout, members: int) -> tuple[Terms, np.ndarray]:
    """Return the nonlinear terms as the kernels read them, and the products' weights (group, product, lane)."""
    if (operator := dynamics.operator) not in _described:
        _described[operator] = _terms(operator, layout)
    terms, columns, shares = _described[operator]
    weights = (dynamics.steady.flatten(1)[:, columns] * shares).to(torch.complex128).expand(members, -1)
    return terms, plain(by_lanes(weights.repeat_interleave(LANES // layout.together, 0))[:, :, 0])


def _terms(operator: Operator, layout: LaneLayout) -> tuple[Terms, Tensor, Tensor]:
    """Also return, for each product, its place among the flattened coefficients and its share of that one."""
    formed, shape = operator.products.terms, operator.spectral.shape
    # Points enough that products do not alias, and whole vectors of them.
    points = [(max([2, *map(len, formed)]) + 1) * ((n - 1) // 2) + 1 for n in shape]
    fine = [3 * LANES * 2 ** max(0, math.ceil(math.log2(n / (3 * LANES)))) for n in points]
    along_x, height, size = shape[0] * layout.is_plane, fine[0] * layout.is_plane, fine[-1] // 2
    listed = [(g, field, *part) for g, (field, _, parts) in enumerate(operator.groups) for part in parts]
    products = [[g, *(i for i, _ in formed[number]), -1][:4] for g, _, _, number, _ in listed]
    terms = Terms(
        layout.modes,
        along_x,
        layout.along_y,
        height,
        size,
        roots_of(fine[0]),
        roots_of(size),
        np.array([field for field, _ in operator.products.sources], np.int64),
        layout.shared([operator.spectral.resolved if by is None else by for _, by in operator.products.sources]),
        np.array(products, np.int64).reshape(-1, 4),
        np.array([field for field, _, _ in operator.groups], np.int64),
        layout.shared([outer for _, outer, _ in operator.groups]) / (4 * size * max(height, 1)),
    )
    columns = [j * operator.fields + field for _, field, j, _, _ in listed]
    with torch.inference_mode(False):
        shares = operator.one.real.new_tensor([share for *_, share in listed])
        return terms, shares.new_tensor(columns).long(), shares


@kernel
def multiply(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@kernel
def combine(out: Pointer, base: Pointer, factor: Pointer, a: Pointer, count: int, keep: float) -> None:
    """out = keep base + factor a"""
    for k in range(count):
        re, im = multiply(get(factor, k), get(a, k))
        if keep:
            re, im = re + get(base, k)[0], im + get(base, k)[1]
        put(out, k, re, im)


@kernel
def explicit_part(
    terms: Terms, weights: Pointer, steady: Pointer, u: Pointer, out: Pointer, count: int, work: Pointer
) -> None:
    """Write N(u) to `out`. `work` starts as zeros, and holds each factor's and sum's line, values and plane."""
    for i in range(0, count * PAIR, LANES):
        store(out, i, load(steady, i, LANES))
    if terms.along_x:
        _plane(terms, weights, u, out, work)
        return
    factors, room, field = len(terms.sources), PAIR * (terms.size + 1), PAIR * terms.modes
    for i in range(factors):
        line, by = ahead(work, i * room), ahead(address(terms.symbols), i * field)
        combine(line, line, by, ahead(u, terms.sources[i] * field), terms.modes, 0.0)
    _lines(terms, weights, work)
    for i in range(len(terms.targets)):
        own, by = ahead(out, terms.targets[i] * field), ahead(address(terms.outers), i * field)
        combine(own, own, by, ahead(work, (factors + i) * room), terms.modes, 1.0)


@kernel
def _lines(terms: Terms, weights: Pointer, work: Pointer) -> None:
    """Compute the spectra of the sums of products along a line, from those of their factors."""
    size, roots, room, factors = terms.size, address(terms.roots_y), PAIR * (terms.size + 1), len(terms.sources)
    values = ahead(work, (factors + len(terms.targets)) * room)
    total = ahead(values, factors * room)
    for factor in range(factors):
        to_values(ahead(work, factor * room), ahead(values, factor * room), size, roots)
    for group in range(len(terms.targets)):
        fresh = True
        for j in range(len(terms.products)):
            if terms.products[j, 0] == group:
                a, b, c = terms.products[j, 1] * room, terms.products[j, 2] * room, terms.products[j, 3] * room
                for i in range(0, size * PAIR, LANES):
                    term = load(weights, j * LANES, LANES) * load(values, a + i, LANES) * load(values, b + i, LANES)
                    term = term if c < 0 else term * load(values, c + i, LANES)
                    store(total, i, term if fresh else term + load(total, i, LANES))
                fresh = False
        to_folded(total, size, roots)
        for k in range(terms.along_y):
            re, im = fold(total, k, size, roots, -1.0)
            put(ahead(work, (factors + group) * room), k, re, im)


@kernel
def _plane(terms: Terms, weights: Pointer, u: Pointer, out: Pointer, work: Pointer) -> None:
    factors, sums, blocks = len(terms.sources), len(terms.targets), terms.along_y // LANES
    n, height, roots, room = terms.along_x, terms.height, address(terms.roots_x), PAIR * (terms.size + 1)
    columns, low, gap = ahead(work, 2 * (factors + sums) * room), (n + 1) // 2, height - n
    for i in range(factors * blocks):
        column, by = ahead(columns, PAIR * i * height), ahead(address(terms.symbols), PAIR * i * n)
        own = ahead(u, PAIR * (terms.sources[i // blocks] * blocks + i % blocks) * n)
        for k in range(n):
            re, im = multiply(get(by, k), get(own, k))
            put(column, k if k < low else k + gap, re, im)
        for k in range(low, low + gap):
            put(column, k, zeros(LANES), zeros(LANES))
        scramble(column, height, roots)
    for x in range(0, height, LANES):
        for i in range(factors * blocks):
            line = ahead(work, i // blocks * room + i % blocks * LANES * PAIR)
            _transpose(ahead(columns, PAIR * (i * height + x)), line)
        _lines(terms, weights, work)
        for i in range(factors * blocks, (factors + sums) * blocks):
            line = ahead(work, i // blocks * room + i % blocks * LANES * PAIR)
            _transpose(line, ahead(columns, PAIR * (i * height + x)))
    for i in range(sums * blocks):
        column, by = ahead(columns, PAIR * (factors * blocks + i) * height), ahead(address(terms.outers), PAIR * i * n)
        own = ahead(out, PAIR * (terms.targets[i // blocks] * blocks + i % blocks) * n)
        unscramble(column, height, roots)
        for k in range(n):
            re, im = multiply(get(by, k), get(column, k if k < low else k + gap))
            put(own, k, re + get(own, k)[0], im + get(own, k)[1])


@kernel
def _transpose(source: Pointer, target: Pointer) -> None:
    """Transpose eight complex vectors, as an 8 x 8 matrix."""
    for i in range(LANES):
        for j in range(LANES):
            target[PAIR * i + j], target[PAIR * i + LANES + j] = source[PAIR * j + i], source[PAIR * j + LANES + i]


@kernel
def make_real(terms: Terms, u: Pointer, count: int) -> None:
    """Make the spectra those of real fields, in place, as `Spectral.real` does."""
    for first in range(0, count, terms.modes):
        for k in range((terms.along_x + 1) // 2):
            a, b = PAIR * (first + k), PAIR * (first + -k % terms.along_x)
            re, im = (u[a] + u[b]) / 2, (u[a + LANES] - u[b + LANES]) / 2
            u[a], u[b], u[a + LANES], u[b + LANES] = re, re, im, -im
