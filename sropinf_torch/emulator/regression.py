"""A recurrence's weights, from a batch of closed-form Tikhonov regressions: one for each wave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..cores import side_by_side
from ..tensors import evenly
from .basis import WaveBasis
from .recurrence import Design, Past, Recurrence, step_terms
from .series import Series, leading_modes

_VALUES = 2**23  # of regressors held at once; past that fewer steps are fitted
_BLOCK = 2**17  # The waves take turns in blocks of this many values, which stay in the cache.
# The size of the constant regressor against the fluctuation. Exact dynamics may need a constant, and take weak
# penalties. Noisy data takes strong ones, and its forecasts should then settle on its mean.
_CONSTANT = 0.01
_ROWS_PER_REGRESSOR = 50  # More steps than this hardly change the weights.


class Fold:
    """The series about the mean of some of its points, and in their own modes."""

    def __init__(self, series: Series, fitted: np.ndarray, steady: bool, recent: bool, has_inputs: bool) -> None:
        if recent:
            order = np.cumsum(fitted) - 1
            totals = np.bincount(series.run, fitted)
            fitted = fitted & (order >= (np.cumsum(totals) - totals / 2)[series.run] - 1)
        self.series, self.fitted, self.has_inputs = series, fitted, has_inputs
        rows = torch.as_tensor(fitted, device=series.z.device)
        self.has_mean = series.basis.with_mean(steady)
        self.centre = series.z[rows].mean(0) * self.has_mean[:, 0]
        z = series.z - self.centre
        self.rotation = None if series.basis.modes is None else leading_modes(z[rows], z.shape[-1])
        self.z = z if self.rotation is None else torch.einsum("nkv,kmv->nkm", z, self.rotation.conj())
        self.energy = series.outside + z.abs().square().sum((1, 2))  # (point,): the error of the mean
        self._unheld = 0 if self.rotation is None else z - torch.einsum("nkm,kmv->nkv", self.z, self.rotation)
        self._bases: dict[int, WaveBasis] = {}

    @cached_property
    def origin(self) -> Tensor:
        return self.series.origin + self.series.basis.expand(self.centre)

    def missed(self, rank: int) -> Tensor:
        """(point,): the energy outside the leading modes."""
        beyond = 0 if isinstance(self._unheld, int) else self._unheld.abs().square().sum((1, 2))
        return self.series.outside + beyond + self.z[..., rank:].abs().square().sum((1, 2))

    def recurrence(self, design: Design) -> Recurrence:
        if design.rank not in self._bases:
            basis, rotation = self.series.basis, self.rotation
            self._bases[design.rank] = basis if rotation is None else basis.rotated(rotation[:, : design.rank])
        return Recurrence.of(self._bases[design.rank], design)

    def snapshots(self, points: np.ndarray, rank: int) -> Tensor:
        """Return (..., wave, point, mode), as a recurrence takes them."""
        return self.z[torch.as_tensor(points, device=self.z.device), :, :rank].transpose(-3, -2)

    def past(self, design: Design, points: np.ndarray) -> Past:
        return self.recurrence(design).past([self.snapshots(points - lag, design.rank) for lag in range(design.memory)])

    def terms(self, design: Design, points: np.ndarray) -> Tensor:
        """Return (..., term) for the steps from these points."""
        start, end = (self.series.theta[torch.as_tensor(p, device=self.z.device)] for p in (points, points + 1))
        return step_terms(start, end, self.has_inputs, design.parameter_degree)

    def steps(self, memory: int) -> np.ndarray:
        """Return the points from which a step with this memory can be fitted."""
        index = np.flatnonzero(self.series.streak > memory)
        return index[self.fitted[index] & self.fitted[index - memory]] - 1

    def regression(self, design: Design, earlier: tuple[float, ...]) -> "Regression":
        """Fit all stages but the last with these penalties, and decompose the last one's problem."""
        recurrence, points = self.recurrence(design), self.steps(design.memory)
        count = recurrence.regressors(self.past(design, points[:1]), [], self.terms(design, points[:1])).shape[-1]
        most = min(_ROWS_PER_REGRESSOR * count + _VALUES // (8 * count * len(self.has_mean)), _VALUES // count)
        points = points[evenly(len(points), max(2 * count, min(most, 4 * _VALUES // (count * len(self.has_mean)))))]
        past, theta = self.past(design, points), self.terms(design, points)
        target, fitted = self.snapshots(points + 1, design.rank), list[Tensor]()
        results: list[Tensor] = []
        while True:
            x = recurrence.regressors(past, results, theta)
            size = max(1, _BLOCK // x[0].numel())
            blocks = list(zip(x.split(size), target.split(size), strict=True))
            found = Regression(fitted, side_by_side(partial(_Ridge, persistent=design.persistent), blocks))
            if len(fitted) == len(earlier):
                return found
            fitted = [*fitted, found.weights([earlier[len(fitted)]])[-1][0]]
            results.append(recurrence.products(x @ fitted[-1]))

    def rollout(self, design: Design, weights: list[Tensor], origins: np.ndarray, steps: int) -> Iterator[Tensor]:
        """Yield stretches (step, penalty, wave, origin, mode) that follow these points. Inputs stay at a run's last."""
        recurrence, lasts = self.recurrence(design), self.series.ends(origins) - 1
        past = Past(*(part.expand(len(weights[-1]), *part.shape) for part in self.past(design, origins)))
        points = np.minimum(origins + np.arange(steps)[:, None], lasts - 1)
        for theta in self.terms(design, points).split(recurrence.stretch(past)):
            yield (z := recurrence.run(past, weights, theta))
            past = recurrence.after(past, z)

    def within_reach(self, design: Design) -> Design:
        """Return the design with no more modes than this fold has."""
        return replace(design, rank=min(design.rank, self.z.shape[-1]))


class _Ridge:
    """Minimises mean |x W - target|^2 + penalty |W|^2 for each wave of a block. The last regressor is the constant.

    A `persistent` regression measures W from the weights that repeat the last snapshot. One QR and one SVD serve all
    penalties, and do not square the condition number, as the normal equations would.
    """

    def __init__(self, block: tuple[Tensor, Tensor], persistent: bool) -> None:
        x, target = block
        rows, count, rank = x.shape[1], x.shape[2], target.shape[2]
        both = torch.cat([x, target - x[..., :rank] if persistent else target], -1) / rows**0.5
        both[..., count - 1] *= _CONSTANT
        both = torch.linalg.qr(both, mode="r")[1][:, :count] if rows > count else both
        left, self._sizes, self._right = torch.linalg.svd(both[..., :count], full_matrices=False)
        self._targets = left.mH @ both[..., count:]
        self._constant = _CONSTANT * x[:, :1, -1]  # A wave without a mean gets none, not even from rounding.
        self._prior = torch.eye(count, rank, dtype=x.dtype, device=x.device) * persistent

    def solve(self, penalties: list[float]) -> Tensor:
        sizes = self._sizes
        is_real = sizes > 16 * torch.finfo(sizes.dtype).eps * sizes[:, :1].clamp(min=1)
        damping = (sizes / (sizes.square() + sizes.new_tensor(penalties)[:, None, None])).masked_fill(~is_real, 0)
        weights = torch.einsum("kji,pkjm->pkim", self._right.conj(), damping[..., None] * self._targets)
        weights[..., -1, :] *= self._constant
        return weights + self._prior


@dataclass(frozen=True)
class Regression:
    earlier: list[Tensor]  # the weights of all stages but the last
    blocks: list[_Ridge]

    def weights(self, penalties: list[float]) -> list[Tensor]:
        """Return each stage's weights. Those of the last are (penalty, wave, regressor, mode)."""
        return [*self.earlier, torch.cat([block.solve(penalties) for block in self.blocks], 1)]
