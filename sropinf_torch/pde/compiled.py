"""RK3CN for a 1-D PDE of 2^n points whose nonlinear part is a factor times the spectrum of u^2."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..kernels.fft import PAIR, by_lanes, fold, get, put, roots_of, to_folded, to_values
from ..kernels.launch import Launcher, aligned
from ..kernels.simd import LANES, address, ahead, load, store
from .stepper import A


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
    q = ahead(z, PAIR * (size + 1))
    for group in range(first, stop):
        u = ahead(address(states), group * (size + 1) * PAIR)
        for count in range(3 * steps):
            stage = count % 3
            of = ahead(address(factors), (3 * group + stage) * modes * 2 * PAIR)
            to_values(u, z, size, roots)
            for i in range(2 * size):
                store(z, LANES * i, load(z, LANES * i, LANES) * load(z, LANES * i, LANES))
            to_folded(z, size, roots)
            for k in range(modes):
                (nr, ni), (qr, qi), (ur, ui) = fold(z, k, size, roots, -1.0), get(q, k), get(u, k)
                if stage:
                    nr, ni = nr + qr * A[stage], ni + qi * A[stage]
                (pr, pi), (fr, fi) = get(of, 2 * k), get(of, 2 * k + 1)
                put(q, k, nr, ni)
                put(u, k, pr * ur - pi * ui + fr * nr - fi * ni, pr * ui + pi * ur + fr * ni + fi * nr)


_launch = Launcher(_run, "full-order stepper")


class Stepper:
    """Advances spectra. Each stage is given as the factors (member, mode) of the spectra of u and of u^2."""

    def __init__(self, stages: Sequence[tuple[Tensor, Tensor]]) -> None:
        members, modes = stages[0][0].shape
        self._size = size = 3 * (modes - 1) // 2
        self._roots = roots_of(size)
        self._factors = aligned((math.ceil(members / LANES), 3, modes, 2, 2, LANES))
        for stage, (of_u, of_square) in enumerate(stages):
            self._factors[:, stage] = np.stack([by_lanes(of_u), by_lanes(of_square) / (4 * size)], 2)

    def __call__(self, u_hat: Tensor, start: float, steps: int) -> Tensor:
        members, modes = u_hat.shape
        states = aligned((len(self._factors), self._size + 1, 2, LANES))
        states[:, :modes] = by_lanes(u_hat)
        _launch(len(states), lambda: (steps, states, self._factors, self._roots, aligned((2 * states[0].size,))))
        result = states[:, :modes].transpose(0, 3, 1, 2).reshape(-1, modes, 2)[:members]
        return torch.view_as_complex(torch.from_numpy(result.copy()))
