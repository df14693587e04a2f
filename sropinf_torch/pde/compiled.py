"""RK3CN for a 1-D PDE whose nonlinear part is a factor times the spectrum of u^2, eight members at a time.

A burn-in is 360,000 transforms of one short vector. There a library FFT spends most of its time on the call,
and Numba has none, so this has its own. It takes grids of 2^n points, whose fine grid of 3 x 2^(n-1) is
transformed as half as many complex numbers. Squaring does not care about the order of the points, so the
transform back starts from the scrambled order that the first one leaves.

A complex number here is one vector of real parts, then one of imaginary parts.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..integrate.compiled.launch import Launcher, aligned
from ..integrate.compiled.simd import LANES, Pointer, address, ahead, kernel, load, store
from ..tensors import to_numpy
from . import stepper
from .stepper import A

_SINE = math.sqrt(3) / 2
_PAIR = 2 * LANES


@kernel
def _get(z: Pointer, k: int) -> tuple[Any, Any]:
    return load(z, _PAIR * k, LANES), load(z, _PAIR * k + LANES, LANES)


@kernel
def _put(z: Pointer, k: int, re: Any, im: Any) -> None:
    store(z, _PAIR * k, re)
    store(z, _PAIR * k + LANES, im)


@kernel
def _turn(re: Any, im: Any, roots: Pointer, k: int, sign: float) -> tuple[Any, Any]:
    """Multiply by exp(sign 2 pi i k / fine)."""
    cos, sin = roots[2 * k], sign * roots[2 * k + 1]
    return re * cos - im * sin, re * sin + im * cos


@kernel
def _radix3(z: Pointer, third: int, roots: Pointer, sign: float) -> None:
    for j in range(third):
        (ar, ai), (br, bi), (cr, ci) = _get(z, j), _get(z, j + third), _get(z, j + 2 * third)
        if sign < 0:
            (br, bi), (cr, ci) = _turn(br, bi, roots, 2 * j, sign), _turn(cr, ci, roots, 4 * j, sign)
        _put(z, j, ar + br + cr, ai + bi + ci)
        mr, mi = ar - (br + cr) * 0.5, ai - (bi + ci) * 0.5
        dr, di = (ci - bi) * (sign * _SINE), (br - cr) * (sign * _SINE)
        br, bi, cr, ci = mr + dr, mi + di, mr - dr, mi - di
        if sign > 0:
            (br, bi), (cr, ci) = _turn(br, bi, roots, 2 * j, sign), _turn(cr, ci, roots, 4 * j, sign)
        _put(z, j + third, br, bi)
        _put(z, j + 2 * third, cr, ci)


@kernel
def _radix2(z: Pointer, size: int, gap: int, roots: Pointer, sign: float) -> None:
    stride = size // gap
    for pair in range(size // 2):
        j = pair & (gap - 1)
        at = 2 * pair - j
        (ar, ai), (br, bi) = _get(z, at), _get(z, at + gap)
        if sign < 0:
            br, bi = _turn(br, bi, roots, j * stride, sign)
        _put(z, at, ar + br, ai + bi)
        br, bi = ar - br, ai - bi
        if sign > 0:
            br, bi = _turn(br, bi, roots, j * stride, sign)
        _put(z, at + gap, br, bi)


@kernel
def _fold(source: Pointer, k: int, size: int, roots: Pointer, sign: float) -> tuple[Any, Any]:
    """Between a real signal's spectrum and that of its even points plus i times its odd ones."""
    (ar, ai), (br, bi) = _get(source, k), _get(source, size - k)
    dr, di = _turn(ar - br, ai + bi, roots, k, sign)
    return ar + br - di * sign, ai - bi + dr * sign


@kernel
def _square(u: Pointer, z: Pointer, size: int, roots: Pointer) -> None:
    """From the spectrum u, to the folded spectrum z of its square."""
    for k in range(size):
        re, im = _fold(u, k, size, roots, 1.0)
        _put(z, k, re, im)
    _radix3(z, size // 3, roots, 1.0)
    gap = size // 3
    while gap > 1:
        gap //= 2
        _radix2(z, size, gap, roots, 1.0)
    for i in range(2 * size):
        store(z, LANES * i, load(z, LANES * i, LANES) * load(z, LANES * i, LANES))
    while gap < size // 3:
        _radix2(z, size, gap, roots, -1.0)
        gap *= 2
    _radix3(z, size // 3, roots, -1.0)
    store(z, _PAIR * size, load(z, 0, _PAIR))


def _run(
    first: int,
    stop: int,
    steps: int,
    states: np.ndarray,
    factors: np.ndarray,
    table: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Advance groups of members. `states` is (group, mode, 2, lane); `factors` (group, stage, mode, 2, 2, lane)."""
    size, modes, roots = states.shape[1] - 1, factors.shape[2], address(table)
    z = address(scratch)
    q = ahead(z, _PAIR * (size + 1))
    for group in range(first, stop):
        u = ahead(address(states), group * (size + 1) * _PAIR)
        for count in range(3 * steps):
            stage = count % 3
            of = ahead(address(factors), (3 * group + stage) * modes * 2 * _PAIR)
            _square(u, z, size, roots)
            for k in range(modes):
                (nr, ni), (qr, qi), (ur, ui) = _fold(z, k, size, roots, -1.0), _get(q, k), _get(u, k)
                if stage:
                    nr, ni = nr + qr * A[stage], ni + qi * A[stage]
                (pr, pi), (fr, fi) = _get(of, 2 * k), _get(of, 2 * k + 1)
                _put(q, k, nr, ni)
                _put(u, k, pr * ur - pi * ui + fr * nr - fi * ni, pr * ui + pi * ur + fr * ni + fi * nr)


_launch = Launcher(_run, "full-order stepper", stepper.__file__)


def _by_lanes(values: Tensor) -> np.ndarray:
    """(member, mode) to (group, mode, 2, lane)."""
    padded = np.pad(to_numpy(torch.view_as_real(values)), ((0, -len(values) % LANES), (0, 0), (0, 0)))
    return padded.reshape(-1, LANES, *padded.shape[1:]).transpose(0, 2, 3, 1)


class Stepper:
    """Each stage is its factors, as (member, mode), of the spectra of u and of u^2."""

    def __init__(self, stages: Sequence[tuple[Tensor, Tensor]]) -> None:
        members, modes = stages[0][0].shape
        self._size = size = 3 * (modes - 1) // 2
        self._roots = np.exp(1j * np.pi / size * np.arange(2 * size)).view(float)
        self._factors = aligned((math.ceil(members / LANES), 3, modes, 2, 2, LANES))
        for stage, (of_u, of_square) in enumerate(stages):
            self._factors[:, stage] = np.stack([_by_lanes(of_u), _by_lanes(of_square) / (4 * size)], 2)

    def __call__(self, u_hat: Tensor, start: float, steps: int) -> Tensor:
        members, modes = u_hat.shape
        states = aligned((len(self._factors), self._size + 1, 2, LANES))
        states[:, :modes] = _by_lanes(u_hat)
        _launch(len(states), lambda: (steps, states, self._factors, self._roots, aligned((2 * states[0].size,))))
        result = states[:, :modes].transpose(0, 3, 1, 2).reshape(-1, modes, 2)[:members]
        return torch.view_as_complex(torch.from_numpy(result.copy()))
