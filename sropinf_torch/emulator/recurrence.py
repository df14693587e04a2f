"""One step of an emulator: the regressors of the next snapshot, and their weights.

Coordinates here are (..., wave, member, mode), so that each wave is one matrix product. A history holds its snapshots
side by side along the last axis, the latest first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff import is_differentiated
from ..kernels import numba_works
from ..tensors import block_rows
from .basis import WaveBasis

_FEWEST_STEPS = 8  # With fewer at once, arranging the arrays for the kernel takes longer than the steps.
_MOST_MODES = 16  # With more, a step is a matrix product that PyTorch does as well as the kernel.


@dataclass(frozen=True)
class Design:
    """Every choice of an emulator but its penalties."""

    rank: int
    memory: int = 1
    stages: int = 0  # 0 for a linear recurrence, which has one regression and no products
    steady: bool = False  # Every wave has a mean, so that the field relaxes to a fixed pattern.
    persistent: bool = False  # The penalty pulls towards the last snapshot, and not towards the mean.
    recent: bool = False  # Only the later half of each run is fitted, as suits a record with a start-up.
    parameter_degree: int = 1


class Past(NamedTuple):
    """What a step reads: the latest snapshots and, for a recurrence that has them, their products."""

    z: Tensor
    products: Tensor


@dataclass(frozen=True)
class Recurrence:
    """z[n + 1] = W_s [z[n], ..., z[n - memory + 1], their products, the products of each earlier stage's result].

    Every regressor is multiplied by each of the parameters' terms theta. Those terms, of which the first is 1, are also
    regressors of the waves that have a mean.
    """

    basis: WaveBasis
    memory: int
    stages: int
    has_mean: Tensor  # (wave, 1, 1), as 0 or 1

    @classmethod
    def of(cls, basis: WaveBasis, design: Design) -> "Recurrence":
        return cls(basis, design.memory, design.stages, basis.with_mean(design.steady))

    def products(self, z: Tensor) -> Tensor:
        return self.basis.products(z.transpose(-3, -2)).transpose(-3, -2) if self.stages else z[..., :0]

    def past(self, snapshots: Sequence[Tensor]) -> Past:
        """Gather the latest snapshots, given with the latest first."""
        return Past(torch.cat(list(snapshots), -1), torch.cat([self.products(z) for z in snapshots], -1))

    def after(self, past: Past, z: Tensor) -> Past:
        """Return the past once the snapshots z (step, ...) have been added, and as many of the oldest dropped."""
        latest = z.unbind()[::-1][: self.memory]

        def renewed(old: Tensor, new: Sequence[Tensor]) -> Tensor:
            return torch.cat([*new, old[..., : old.shape[-1] - len(new) * new[0].shape[-1]]], -1)

        return Past(renewed(past.z, latest), renewed(past.products, [self.products(each) for each in latest]))

    def regressors(self, past: Past, earlier_stages: Sequence[Tensor], theta: Tensor) -> Tensor:
        """Return (..., wave, member, regressor), whose last is the constant. `theta` is (member, term)."""
        x = torch.cat([*past, *earlier_stages], -1)
        constant = (self.has_mean * theta.flip(-1)).to(x.dtype).expand(*x.shape[:-1], -1)
        return torch.cat([x, *(x * term[:, None] for term in theta.T[1:]), constant], -1)

    def step(self, past: Past, weights: Sequence[Tensor], theta: Tensor) -> Tensor:
        """Return the next snapshot. Each stage's weights are (..., wave, regressor, mode)."""
        parts = [part for part in past if part.shape[-1]]
        for stage in weights[:-1]:
            parts.append(self.products(_applied(parts, stage, theta)))
        return _applied(parts, weights[-1], theta)

    def stretch(self, past: Past) -> int:
        """Return how many steps to `run` at once: enough to be worth copying the past, or as many as fit the cache."""
        return max(_FEWEST_STEPS, self.memory, block_rows(past.z.numel() // self.memory, past.z.device))

    def run(self, past: Past, weights: Sequence[Tensor], theta: Tensor) -> Tensor:
        """Return the next snapshots (step, ...). `theta` is (step, member, term)."""
        is_plain = not self.stages and theta.shape[-1] == 1 and self.basis.shape[1] <= _MOST_MODES
        is_readable = theta.is_cpu and not is_differentiated(past.z, *weights)
        if is_plain and is_readable and len(theta) >= _FEWEST_STEPS and numba_works():
            from .compiled import linear_steps  # Numba is slow to import.

            return linear_steps(past.z, weights[0], len(theta))
        found = [self.step(past, weights, theta[0])]
        for terms in theta[1:]:
            past = self.after(past, found[-1][None])
            found.append(self.step(past, weights, terms))
        return torch.stack(found)


def _applied(parts: list[Tensor], weights: Tensor, theta: Tensor) -> Tensor:
    """Return the regressors times the weights, without gathering the regressors, which would take most of the time."""
    terms = theta.shape[1]
    *blocks, constant = weights.split([part.shape[-1] for part in parts] * terms + [terms], -2)
    z = constant if terms == 1 else theta.flip(-1).to(weights.dtype) @ constant
    for index, block in enumerate(blocks):
        term, part = divmod(index, len(parts))
        z = z + (parts[part] @ block * theta[:, term, None] if term else parts[part] @ block)
    return z


def energy(z: Tensor) -> Tensor:
    """Return (..., member): the squared norm of coordinates (..., wave, member, mode)."""
    return (torch.view_as_real(z) if z.is_complex() else z[..., None]).square().sum(-4).sum((-2, -1))


def step_terms(start: Tensor, end: Tensor, has_inputs: bool, degree: int) -> Tensor:
    """Return a step's terms from the parameters' affine terms (..., 1 + p) at its start and at its end."""
    middle = (start + end) / 2
    changes, squares = (end - start)[..., 1:], middle[..., 1:].square()
    return torch.cat([middle, *[changes] * has_inputs, *[squares] * (degree > 1)], -1)
