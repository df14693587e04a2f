"""Closed-form Tikhonov regression, for many penalties from one decomposition."""

import torch
from torch import Tensor

from ...errors import InputError
from ...limits import MAX_FEATURES, MAX_REGRESSION_VALUES, check_size
from ...rom.features import Features


class Ridge:
    """Minimises mean_m |W d_m - y_m|^2 + penalty |W|^2 (equation 32).

    It takes a QR of the features and an SVD of the small factor. The normal equations would square a
    condition number that reaches 1e8 at 20 modes.
    """

    def __init__(self, features: Tensor, targets: Tensor) -> None:
        rows, self.count = features.shape
        both = torch.cat([features, targets], 1) / rows**0.5
        if rows > self.count:
            both = torch.linalg.qr(both, mode="r")[1][: self.count]
        right, values, left = torch.linalg.svd(both[:, : self.count].T, full_matrices=False)
        self.rank = int((values > 16 * torch.finfo(values.dtype).eps * values[0]).sum())
        self.values, self._right = values[: self.rank], right[:, : self.rank]
        self._targets = left[: self.rank] @ both[:, self.count :]

    def solve(self, penalties: Tensor) -> Tensor:
        """Penalties (candidate, target) to coefficients (candidate, feature, target)."""
        values = self.values[:, None]
        damped = values / (values**2 + penalties[:, None]) * self._targets
        return torch.tensordot(self._right, damped, ([1], [1])).transpose(0, 1)  # one product for all candidates


class Regression:
    """The two least-squares problems of equation 32, which share their features."""

    def __init__(
        self,
        features: Features,
        a: Tensor,
        theta: Tensor,
        targets: Tensor,
        amplitude: float,
        trust: Tensor | None = None,
    ) -> None:
        check_regression(features, len(a), a.shape[1])
        self._features = features
        self._is_shift = (torch.arange(targets.shape[1], device=a.device) >= a.shape[1]).long()
        self._units = features(torch.full_like(a[:1], amplitude), torch.ones_like(theta[:1])).T
        if trust is not None:
            theta, targets = theta * trust[:, None], targets * trust[:, None]
        self.ridge = Ridge(features(a / amplitude, theta), targets)

    def weights(self, penalties: Tensor) -> Tensor:
        """Pairs of penalties (candidate, 2) to weights (candidate, term, monomial, state)."""
        return self._features.as_weights(self.ridge.solve(penalties[:, self._is_shift]) / self._units)


def check_regression(features: Features, rows: int, rank: int) -> None:
    if (count := features.count(rank)) > MAX_FEATURES:
        raise InputError(
            f"rank {rank} at degree {features.degree} needs {count:,} coefficients per equation, past the limit "
            f"of {MAX_FEATURES:,}; lower the rank or the degree"
        )
    check_size((rows, count), "the regression", "lower the rank or keep fewer snapshots", MAX_REGRESSION_VALUES)
