"""Many steps of a linear recurrence without parameters: the loop of `Recurrence.run`, compiled.

Each member's snapshots lie end to end as real numbers, so that a step's regressors are a window that slides along them.
"""

import numpy as np
import torch
from torch import Tensor

from ..kernels.launch import Launcher
from ..kernels.simd import LANES, address, ahead, load, total, zeros
from ..tensors import to_numpy

_MEMBERS = 8  # These take turns, so that none waits for its own last step.
_TOGETHER = 32  # A single recurrence is too little work for a call.


def _run(first: int, stop: int, factors: np.ndarray, constants: np.ndarray, values: np.ndarray) -> None:
    """`factors` is (recurrence, output, window). `values` is (recurrence, member, value), and starts with a window."""
    (_, size, window), (_, members, length) = factors.shape, values.shape
    for index in range(first, stop):
        for group in range(0, members, _MEMBERS):
            for start in range(0, length - window, size):
                for output in range(size):
                    weights = ahead(address(factors), (index * size + output) * window)
                    for member in range(group, min(group + _MEMBERS, members)):
                        own, sums = ahead(address(values), (index * members + member) * length + start), zeros(LANES)
                        for i in range(0, window, LANES):
                            sums += load(weights, i, LANES) * load(own, i, LANES)
                        own[window + output] = total(sums) + constants[index, output]


_launch = Launcher(_run, "emulator's step", together=_TOGETHER)


def linear_steps(past: Tensor, weights: Tensor, steps: int) -> Tensor:
    """Return (step, ..., wave, member, mode). The arguments are as in `Recurrence`, with the same leading axes."""
    *leading, members, regressors = past.shape
    modes, matrices = weights.shape[-1], to_numpy(weights).reshape(-1, *weights.shape[-2:])
    # The window has the oldest snapshot first, after zeros that fill it up to whole vectors.
    order = np.arange(regressors).reshape(-1, modes)[::-1].ravel()
    rows = matrices[:, order].transpose(0, 2, 1).conj()
    if past.is_complex():  # One row gives the real part of a mode, and the next its imaginary part.
        rows = np.stack([rows, 1j * rows], 2).reshape(len(rows), -1, regressors)
    padding = -regressors % (LANES // (1 + past.is_complex()))
    factors = np.zeros((*rows.shape[:2], padding + regressors), rows.dtype)
    factors[..., padding:] = rows
    values = np.empty((len(rows), members, padding + regressors + steps * modes), rows.dtype)
    values[..., :padding] = 0
    values[..., padding : padding + regressors] = to_numpy(past)[..., order].reshape(-1, members, regressors)
    arrays = tuple(array.view(float) for array in (factors, matrices[:, -1].copy(), values))
    _launch(len(rows), lambda: arrays)
    return torch.from_numpy(values)[..., -steps * modes :].view(*leading, members, steps, modes).movedim(-2, 0)
