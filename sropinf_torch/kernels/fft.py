"""Fourier transforms for kernels, of eight signals at a time.

A forecast takes very many transforms of short vectors. There a library FFT spends most of its time on the call, and
Numba has none. A grid of 3 x 2^n points is transformed as `size`, half as many, complex numbers. Products do not care
about the order of the points, so the transform back starts from the scrambled order that the first one leaves.

A complex number here is one vector of real parts, then one of imaginary parts.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors import to_numpy
from .simd import LANES, Pointer, kernel, load, store

_SINE = math.sqrt(3) / 2
PAIR = 2 * LANES


@kernel
def get(z: Pointer, k: int) -> tuple[Any, Any]:
    return load(z, PAIR * k, LANES), load(z, PAIR * k + LANES, LANES)


@kernel
def put(z: Pointer, k: int, re: Any, im: Any) -> None:
    store(z, PAIR * k, re)
    store(z, PAIR * k + LANES, im)


@kernel
def _turn(re: Any, im: Any, roots: Pointer, k: int, sign: float) -> tuple[Any, Any]:
    """Multiply by exp(sign 2 pi i k / fine)."""
    cos, sin = roots[2 * k], sign * roots[2 * k + 1]
    return re * cos - im * sin, re * sin + im * cos


@kernel
def _radix3(z: Pointer, third: int, roots: Pointer, sign: float) -> None:
    for j in range(third):
        (ar, ai), (br, bi), (cr, ci) = get(z, j), get(z, j + third), get(z, j + 2 * third)
        if sign < 0:
            (br, bi), (cr, ci) = _turn(br, bi, roots, 2 * j, sign), _turn(cr, ci, roots, 4 * j, sign)
        put(z, j, ar + br + cr, ai + bi + ci)
        mr, mi = ar - (br + cr) * 0.5, ai - (bi + ci) * 0.5
        dr, di = (ci - bi) * (sign * _SINE), (br - cr) * (sign * _SINE)
        br, bi, cr, ci = mr + dr, mi + di, mr - dr, mi - di
        if sign > 0:
            (br, bi), (cr, ci) = _turn(br, bi, roots, 2 * j, sign), _turn(cr, ci, roots, 4 * j, sign)
        put(z, j + third, br, bi)
        put(z, j + 2 * third, cr, ci)


@kernel
def _radix2(z: Pointer, size: int, gap: int, roots: Pointer, sign: float) -> None:
    stride = size // gap
    for pair in range(size // 2):
        j = pair & (gap - 1)
        at = 2 * pair - j
        (ar, ai), (br, bi) = get(z, at), get(z, at + gap)
        if sign < 0:
            br, bi = _turn(br, bi, roots, j * stride, sign)
        put(z, at, ar + br, ai + bi)
        br, bi = ar - br, ai - bi
        if sign > 0:
            br, bi = _turn(br, bi, roots, j * stride, sign)
        put(z, at + gap, br, bi)


@kernel
def scramble(z: Pointer, size: int, roots: Pointer) -> None:
    """Turn complex Fourier coefficients into values in a scrambled order, in place."""
    _radix3(z, size // 3, roots, 1.0)
    gap = size // 3
    while gap > 1:
        gap //= 2
        _radix2(z, size, gap, roots, 1.0)


@kernel
def unscramble(z: Pointer, size: int, roots: Pointer) -> None:
    """Turn values in the scrambled order into `size` times their Fourier coefficients, in place."""
    gap = 1
    while gap < size // 3:
        _radix2(z, size, gap, roots, -1.0)
        gap *= 2
    _radix3(z, size // 3, roots, -1.0)


@kernel
def fold(source: Pointer, k: int, size: int, roots: Pointer, sign: float) -> tuple[Any, Any]:
    """Convert mode k of a real signal to that of its even points plus i times its odd ones, or back for sign -1."""
    (ar, ai), (br, bi) = get(source, k), get(source, size - k)
    dr, di = _turn(ar - br, ai + bi, roots, k, sign)
    return ar + br - di * sign, ai - bi + dr * sign


@kernel
def to_values(u: Pointer, z: Pointer, size: int, roots: Pointer) -> None:
    """Write to z the 2 x size values of the size + 1 Fourier coefficients u."""
    for k in range(size):
        re, im = fold(u, k, size, roots, 1.0)
        put(z, k, re, im)
    scramble(z, size, roots)


@kernel
def to_folded(z: Pointer, size: int, roots: Pointer) -> None:
    """Transform values z, in place, to what `fold` with the sign -1 turns into 4 x size times their coefficients."""
    unscramble(z, size, roots)
    store(z, PAIR * size, load(z, 0, PAIR))


def roots_of(size: int) -> np.ndarray:
    return np.exp(1j * np.pi / size * np.arange(2 * size)).view(float)


def by_lanes(values: Tensor) -> np.ndarray:
    """Return complex values (member, mode) as (group, mode, 2, lane), with a member in each lane."""
    padded = np.zeros((len(values) + -len(values) % LANES, values.shape[1], 2))  # np.pad takes ten times as long.
    padded[: len(values)] = to_numpy(torch.view_as_real(values))
    return padded.reshape(len(padded) // LANES, LANES, *padded.shape[1:]).transpose(0, 2, 3, 1)
